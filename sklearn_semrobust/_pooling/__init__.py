"""One mechanism's coefficients in each environment and action, which borrow from each other."""
