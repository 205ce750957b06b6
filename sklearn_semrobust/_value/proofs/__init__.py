"""Numbers that a policy's value cannot fall below, while the coefficients keep their intervals."""
