"""The predictive law of an environment's coefficients, of which the ellipsoid is a level set."""
