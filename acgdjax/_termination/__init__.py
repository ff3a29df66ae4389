"""When to stop, and with which status."""
