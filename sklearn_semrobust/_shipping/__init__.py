"""A learned policy without its logs: as an object, as JSON and as SQL."""
