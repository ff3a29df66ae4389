"""The software and hardware of a run."""

import os
import platform
from importlib import metadata
from typing import Any

import jax

# A saved cell is keyed by the versions of these, so one more would orphan every stored result.
_PACKAGES = (
    *("acgdjax", "jax", "jaxlib", "optax", "numpy", "scipy", "scikit-learn", "cvxpy", "clarabel"),
    *("scs", "osqp", "cyipopt-wheels", "jaxopt", "jaddle", "slsqp-jax"),
)
RECORDED = (*_PACKAGES, "moreau", "piqp", "qdldl", "qpax")


def versions(packages: tuple[str, ...] = _PACKAGES) -> dict[str, str]:
    """Python, and each of the packages that is installed."""
    found = {"python": platform.python_version()}
    for package in packages:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def machine() -> dict[str, Any]:
    """What the times were measured on."""
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
    }
