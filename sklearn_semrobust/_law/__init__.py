"""The predictive law of an environment's coefficients, and the ellipsoid that is its level set."""
