"""The kinds of kink, each as the cone above it."""
