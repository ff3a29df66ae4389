"""Tracing the user's functions, and reading and rewriting their operations."""
