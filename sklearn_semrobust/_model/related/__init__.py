"""The terms that relate environments to each other: attributes, groups and time."""
