"""Testing whether a mechanism differs between environments."""
