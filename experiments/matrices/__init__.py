"""Reliability and speed on problems with semidefinite matrices."""
