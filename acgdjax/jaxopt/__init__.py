"""The solver behind JAXopt's interface. Needs the `jaxopt` extra."""

from acgdjax._extras import needs_extra

with needs_extra("jaxopt", "acgdjax.jaxopt"):
    from acgdjax.jaxopt._solver import ACGD, ACGDState

__all__ = ["ACGD", "ACGDState"]
