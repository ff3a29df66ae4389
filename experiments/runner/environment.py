"""The software and hardware of a run."""

import os
import platform
from importlib import metadata
from typing import Any

import jax

_PACKAGES = (
    *("acgdjax", "jax", "jaxlib", "optax", "numpy", "scipy", "scikit-learn", "cvxpy", "clarabel"),
    *("scs", "osqp", "cyipopt-wheels", "jaxopt", "jaddle", "slsqp-jax"),
)


def versions() -> dict[str, str]:
    """Python, and each installed package that can change a result."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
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
