"""Holding what a finished solve claims against the values of the user's own functions."""
