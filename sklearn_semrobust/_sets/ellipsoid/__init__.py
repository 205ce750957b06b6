"""The ellipsoid, a level set of the posterior predictive distribution of the coefficients."""
