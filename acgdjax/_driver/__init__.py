"""The loop, whole or one step at a time."""
