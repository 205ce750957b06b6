"""The logs check the model: each answer beside the model-free one, and the graph's claims."""
