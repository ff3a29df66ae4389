"""Absolute values, maxima and norms: finding them in traced functions, and rounding them off."""
