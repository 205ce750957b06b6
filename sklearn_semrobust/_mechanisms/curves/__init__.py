"""Bending a mechanism with a user's scikit-learn models."""
