"""The ways in which the default solver steps."""
