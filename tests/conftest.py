import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("ACGDJAX_DATA")
    if not folder:
        pytest.skip("ACGDJAX_DATA does not name the folder of public test data")
    return Path(folder)
