"""The optional parts of the package, and the libraries that they need."""

import contextlib
import importlib
from collections.abc import Iterator
from types import ModuleType

_ON_DEMAND = ("jaxopt", "optax", "plot", "portfolio", "problems", "scipy", "sklearn")


def submodule_on_demand(name: str) -> ModuleType:
    """The package's `__getattr__`, so that `import acgdjax` loads no adapter's library."""
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'acgdjax' has no attribute {name!r}")
    return importlib.import_module(f"acgdjax.{name}")


@contextlib.contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import into an error that names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{feature} needs {error.name}, which comes with the extra acgdjax[{extra}]. "
            f'In a checkout of acgdjax, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
