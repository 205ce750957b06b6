"""Fitting mechanisms and bounding their coefficients."""
