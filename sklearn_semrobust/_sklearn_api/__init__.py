"""What the estimators share, to be scikit-learn's."""
