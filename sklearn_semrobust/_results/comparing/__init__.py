"""One table that compares policies."""
