"""The optional parts stay out of a plain import, and name their extra when it is missing."""

import subprocess
import sys

import pytest

import acgdjax as ax

SCRIPT = """
import sys
import acgdjax as ax

libraries = ["sklearn", "scipy.optimize", "optax", "jaxopt", "matplotlib", "tqdm", "pandas"]
print([name for name in libraries if name in sys.modules])
sys.modules.update(dict.fromkeys(["sklearn", "jaxopt", "matplotlib", "tqdm"]))
for use in [
    lambda: ax.sklearn,
    lambda: ax.jaxopt,
    lambda: ax.plot,
    lambda: ax.minimize(lambda x: x**2, 1.0, progress=True),
]:
    try:
        use()
    except ImportError as error:
        print(error)
"""


def test_a_plain_import_loads_no_adapter_and_a_missing_extra_is_named():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    loaded, *errors = run.stdout.splitlines()
    assert loaded == "[]"
    for error, extra in zip(errors, ["sklearn", "jaxopt", "plot", "progress"], strict=True):
        assert f"acgdjax[{extra}]" in error


def test_submodules_are_attributes():
    assert ax.portfolio.frontier and ax.scipy.minimize
    with pytest.raises(AttributeError, match="'acgdjax' has no attribute 'minimise'"):
        _ = ax.minimise
