"""The ellipsoid, a level set of the law of an environment's coefficients."""
