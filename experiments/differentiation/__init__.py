"""Experiments that differentiate through a solve."""
