"""The kinds of kink, as functions of their arguments alone."""
