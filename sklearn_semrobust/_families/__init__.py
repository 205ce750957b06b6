"""The families of equations: how each is fitted, valued, differentiated and enclosed."""
