"""Experiments, run by `python -m experiments configs/NAME.toml`."""
