"""Zhang and Lan's four algorithms and their baseline. docs/methods.md gives the notation."""
