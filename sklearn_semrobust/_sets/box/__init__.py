"""The box, in which every coefficient varies in its own interval."""
