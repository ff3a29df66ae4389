"""Constraints as optax gradient transformations, for those who own their training loop."""

# ruff: noqa: F401
from acgdjax._core.stable_names import keep_names as _keep_names
from acgdjax.optax._acgd import ACGDState, _Empty, _Memory, acgd
from acgdjax.optax._constrained import ConstrainedState, constrained, lagrangian

__all__ = ["ACGDState", "ConstrainedState", "acgd", "constrained", "lagrangian"]
# Pickles know the private parts of the states by these names.
_STORED = ["_Empty", "_Memory"]
_keep_names(globals(), [*__all__, *_STORED])
