"""What a user sees: new processes with JAX's own defaults, and none of `conftest.py`'s settings.

XLA generates other code for each size and dtype, and a plain call gets a compiler option that a
call under `jit` does not. So each method runs in all four settings, on sizes around the widths of
vector registers.
"""

import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import user_programs
from marks import slow

ROOT = Path(__file__).parents[1]
SIZES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 15, 16, 17]
SETTINGS = list(itertools.product(["float32", "float64"], ["plain", "jit"]))
# The count in `Stats` that every step of a method adds to. The paper's solvers have none.
COUNTS = {
    "newton": "newton_steps",
    "active_set": "active_set_steps",
    "proximal_newton": "newton_steps",
    "accelerated": "accelerated_steps",
    "limited_memory": "limited_memory_steps",
    "rounded_newton": "newton_steps",
    "multipliers": "limited_memory_steps",
}


def users_environment():
    """Without settings, but for a cap on the instruction set, which mimics another processor."""
    settings = ("XLA_", "JAX_", "OPENBLAS_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(settings)}
    if caps := re.findall(r"--xla_cpu_max_isa=\S+", os.environ.get("XLA_FLAGS", "")):
        kept["XLA_FLAGS"] = caps[-1]
    return kept | {"PYTHONPATH": str(ROOT)}


def run_python(*arguments):
    """The lines that it prints. An abort shows as its exit code and message."""
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, env=users_environment(), capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.splitlines()


def closed_form(name, size):
    """The minimiser of one of `user_programs`, and its value."""
    counts = np.arange(1.0, size + 1)
    if name == "active_set":  # by symmetry, the clipped entries still sum to zero
        target, edge = counts / size, user_programs.HALF_WIDTH
        x = np.clip(target - target.mean(), -edge, edge)
        return x, np.sum((x - target) ** 2)
    target = counts if name == "newton" else 2 * counts / np.linalg.norm(counts)
    weight = user_programs.L1_WEIGHT if name in ("rounded_newton", "multipliers") else 0
    shrunk = np.maximum(target - weight, 0)
    x = shrunk / max(1, np.linalg.norm(shrunk))
    return x, np.sum((x - target) ** 2) + 2 * weight * x.sum()


def check(name, dtype, mode, sizes):
    tol = 1e-6 if dtype == "float64" and name in COUNTS else 1e-4
    lines = run_python(user_programs.__file__, name, dtype, mode, *sizes)
    for size, found in zip(sizes, map(json.loads, lines), strict=True):
        x, optimum = closed_form(name, size)
        slack = 10 * tol * max(1, optimum)
        assert (found["status"], found["dtype"]) == ("SOLVED", dtype), found
        assert abs(found["value"] - optimum) <= slack, found
        assert found["lower_bound"] <= optimum + slack / 10, found
        np.testing.assert_allclose(found["x"], x, atol=(10 * tol) ** 0.5)
        assert found["stats"][COUNTS.get(name, "steps")] == found["stats"]["steps"] > 0, found


def test_no_setting_reaches_the_child_but_the_instruction_set(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_max_isa=AVX")
    script = "import jax, os; print(jax.config.jax_enable_x64, os.environ['XLA_FLAGS'])"
    assert run_python("-c", script) == ["False --xla_cpu_max_isa=AVX"]
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    assert "XLA_FLAGS" not in users_environment()


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
def test_the_readme_example(dtype):
    """As written, and for a reader who leaves out the line that enables float64."""
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    if dtype == "float32":
        example = re.sub(r".*jax_enable_x64.*", "", example)
    report = "print(solution.success, solution.x.dtype, *solution.x, solution.multipliers)"
    success, found_dtype, *numbers = run_python("-c", example + report)[-1].split()
    assert (success, found_dtype) == ("True", dtype)
    expected = [2 / 5**0.5, 1 / 5**0.5, 5**0.5 - 1]
    np.testing.assert_allclose(np.float64(numbers), expected, rtol=1e-2 if "32" in dtype else 1e-4)


def test_a_plain_float32_solve_in_four_to_seven_variables_does_not_abort():
    check("newton", "float32", "plain", [4, 5, 6, 7])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "mode"), SETTINGS)
@pytest.mark.parametrize("name", user_programs.programs())
def test_each_method_at_small_sizes(name, dtype, mode):
    """The settings share out the sizes, and in another way for each method."""
    turn = list(user_programs.programs()).index(name) + SETTINGS.index((dtype, mode))
    sizes = SIZES[turn % len(SETTINGS) :: len(SETTINGS)]
    # The paper's solvers share most of their code, and `jit` compiles every stage for each size.
    taken = 1 if name not in COUNTS else 2 if mode == "jit" else len(sizes)
    check(name, dtype, mode, np.roll(sizes, -turn)[:taken].tolist())


@pytest.mark.slow
def test_the_persistent_cache_keeps_every_piece_of_a_plain_call(tmp_path):
    program = f"""
import jax, numpy as np, acgdjax as ax
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: "cache_misses" in event and print("miss"))
print(ax.minimize(lambda x: x @ x - x.sum(), np.zeros(3), lambda x: x @ x - 0.5).status)
"""
    first, second = run_python("-c", program), run_python("-c", program)
    assert "miss" in first and first[-1] == "0" and second == ["0"]
