"""A flat problem with kinks, and the smooth problems that stand in for it."""
