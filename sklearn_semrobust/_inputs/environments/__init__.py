"""What columns say of whole environments, and what users say of one that they ask about."""
