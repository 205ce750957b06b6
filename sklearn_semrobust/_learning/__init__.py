"""Learning the policy whose worst case is best, and acting on it."""
