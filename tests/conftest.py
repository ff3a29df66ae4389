import gc
import multiprocessing
import os
from pathlib import Path

import hypothesis
import jax
import pytest

# The suite's time goes on compiling small programs, so trade their speed for that of the compiler.
# Flags that are already set come last, and win.
_QUICK_COMPILATION = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if jax.__version_info__ < (0, 11):  # later releases abort on this flag, which they have dropped
    _QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = f"{_QUICK_COMPILATION} {os.environ.get('XLA_FLAGS', '')}".strip()
# LAPACK's idle threads spin, which slows the other test process tenfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects, and collecting them or noting their origins is slow.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow cases too")


def pytest_collection_modifyitems(config, items):
    """Leave out the slow cases, unless `--all`, `-k`, `-m` or a test's name chooses what runs."""
    if any(map(config.getoption, ["all", "keyword", "markexpr"])) or "::" in "".join(config.args):
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each kernel is mapped into memory, and XLA crashes at Linux's usual limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("ACGDJAX_DATA")
    if not folder:
        pytest.skip("ACGDJAX_DATA does not name the folder of public test data")
    return Path(folder)


def start_child():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(scope="module")
def on_four_devices():
    """Calls a function in a child process, since JAX fixes its devices when it starts."""
    with multiprocessing.get_context("spawn").Pool(1, start_child) as pool:
        yield lambda function, *inputs: pool.apply_async(function, inputs).get(600)
