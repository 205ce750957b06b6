"""Nonlinear corrections of a linear predictor, by stacking a user's scikit-learn models."""
