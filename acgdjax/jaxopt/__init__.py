"""The solver behind JAXopt's interface. Needs the `jaxopt` extra."""

from acgdjax._core.extras import needs_extra
from acgdjax._core.stable_names import keep_names as _keep_names

with needs_extra("jaxopt", "acgdjax.jaxopt"):
    from acgdjax.jaxopt._solver import ACGD, ACGDState

__all__ = ["ACGD", "ACGDState"]
_keep_names(globals(), __all__)
