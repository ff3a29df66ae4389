"""The speed benchmark. Nothing is imported here, which keeps its child processes small."""
