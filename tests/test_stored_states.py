"""What earlier releases pickled opens whole and goes on, and new pickles name no private file.

After a change to a stored class, and its migration if it was released, refresh the list of fields:

    PYTHONPATH=. python tests/test_stored_states.py
"""

import abc
import copy
import dataclasses
import functools
import io
import json
import os
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import chex
import cloudpickle
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import optax
import pandas as pd
import pytest
import stored_cases as cases
import stored_methods
from marks import slow
from primal_dual import PrimalDual
from sklearn.base import clone
from stored_cases import PROBLEM, START

import acgdjax as ax

TESTS = Path(__file__).parent
FIELDS = TESTS / "stored" / "fields.json"
with zipfile.ZipFile(cases.ARCHIVE) as archive:
    FILES = {name: archive.read(name) for name in archive.namelist()}
PICKLES = [name for name in FILES if "." in name]
NEW_COUNTS = ("accelerated_steps", "newton_steps", "limited_memory_steps", "active_set_steps")


def load(name):
    content = FILES[name if "." in name else f"{name}.pickle"]
    return joblib.load(io.BytesIO(content)) if name.endswith("joblib") else pickle.loads(content)


def assert_answer(x, multipliers, atol=1e-5):
    np.testing.assert_allclose(x, 0.5, atol=atol)
    np.testing.assert_allclose(multipliers, cases.MULTIPLIERS, atol=10 * atol)


@pytest.mark.parametrize("name", PICKLES)
def test_an_old_pickle_is_whole(name):
    numbers = cases.public_numbers(load(name))
    for path in [path for path in numbers if path.endswith((*NEW_COUNTS, "monitor_calls"))]:
        dtype, steps = numbers[path.rpartition(".")[0] + ".steps"]
        assert numbers.pop(path) == (dtype, np.zeros_like(steps).tolist())
    for path in [path for path in numbers if path.endswith(".obstacle")]:
        assert not np.any(numbers.pop(path)[1])
    np.testing.assert_equal(numbers, pickle.loads(FILES["numbers"])[name.partition(".")[0]])


def test_old_parts_and_tree_structures_are_those_of_today():
    assert jax.tree.structure(load("parts")) == jax.tree.structure(cases.parts())
    leaves, structure = pickle.loads(FILES["flattened"])
    solution = structure.unflatten(leaves)
    np.testing.assert_equal(
        *map(jax.tree.leaves, jax.device_get([solution, load("solution with history")]))
    )
    assert "SOLVED" in repr(solution)


def test_a_process_that_has_not_imported_the_package_opens_old_and_new(tmp_path):
    (tmp_path / "old").write_bytes(FILES["optax.pickle"])
    (tmp_path / "new").write_bytes(pickle.dumps([load("fair"), load("APDB")]))
    script = (
        "import pickle; old, new = (pickle.load(open(name, 'rb')) for name in ('old', 'new'))\n"
        "print(old[1].memory.unpack().stats.steps, new[0].max_covariance, new[1].stats.steps)"
    )
    env = os.environ | {"PYTHONPATH": str(TESTS.parent), "JAX_ENABLE_X64": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env)
    assert printed.split() == [b"3", b"0.05", b"3"]


@jax.jit
def default_step(state):
    return ax.RestartedACGD().step(PROBLEM, state)


@pytest.mark.parametrize("name", [*cases.DEFAULT_SOLVERS, "second rung"])
def test_an_old_state_of_the_default_solver_goes_on(name):
    old = load(name)
    state = default_step(old)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, old)  # as the carry of a loop must
    assert_answer(state.x, state.multipliers)
    assert state.stats.steps == old.stats.steps + 1
    assert state.stats.gradient_calls > old.stats.gradient_calls


def released(name):
    with zipfile.ZipFile(stored_methods.ARCHIVE) as archive:
        return pickle.loads(archive.read(name))


@pytest.mark.parametrize("name", stored_methods.CASES)
def test_a_state_of_each_method_of_format_2_is_whole(name):
    state, (leaves, structure), numbers = released(name)
    np.testing.assert_equal(cases.public_numbers(state), numbers)
    chex.assert_trees_all_equal(structure.unflatten(leaves), state)


@pytest.mark.parametrize(
    "name", [each if each == "rounded newton" else slow(each) for each in stored_methods.CASES]
)
def test_a_state_of_each_method_of_format_2_goes_on(name):
    (solver, problem, _), old = stored_methods.CASES[name], released(name)[0]
    state = jax.lax.while_loop(
        lambda state: state.running & (state.error > 1e-6) & (state.stats.steps < 2000),
        functools.partial(solver.step, problem),
        old,
    )
    assert state.error <= 1e-6 and state.stats.steps > old.stats.steps
    np.testing.assert_allclose(state.x, 0.5, atol=1e-4)
    # A method whose state still fits takes single steps, and any other takes one whole solve.
    is_gone = name in ("proximal newton", "on a ball", "rounded newton")
    assert is_gone or state.stats.steps > old.stats.steps + 1 or name == "active set"


def test_it_goes_on_from_its_point_and_multipliers_and_past_the_tolerance():
    def calls(**start):
        old = load("dense exact").replace(**start)
        return default_step(old).stats.gradient_calls

    answer = {"point": jnp.full(4, 0.5), "multipliers": jnp.array(cases.MULTIPLIERS)}
    assert calls(**answer) < calls(**answer | {"point": jnp.zeros(4)})
    assert calls(**answer) < calls(**answer | {"multipliers": jnp.array([30.0, 30.0])})
    state = pickle.loads(pickle.dumps(load("dense exact")))
    for _ in range(8):
        state = default_step(state)
    assert state.running and state.error < 1e-11


@pytest.mark.parametrize("name", cases.PAPER_SOLVERS)
def test_an_old_state_of_a_paper_solver_goes_on(name):
    step = functools.partial(cases.PAPER_SOLVERS[name].step, PROBLEM)
    state = jax.lax.fori_loop(3, 2000, lambda _, state: step(state), load(name))
    assert state.stats.steps == 2000
    assert_answer(state.x, state.multipliers, atol=1e-3)


def test_an_old_optax_state_goes_on_and_notices_a_change():
    @jax.jit
    def train(pair, scale):
        step = functools.partial(cases.optax_step, target=lambda x: scale * cases.distance(x))
        first = jnp.array(True)
        return jax.lax.while_loop(
            lambda loop: loop[0] | loop[1][1].running,
            lambda loop: (~first, step(loop[1])),
            (first, pair),
        )[1]

    assert load("optax")[1].running and not load("optax solved")[1].running
    batch = load("optax batch")
    lane = jax.tree.map(lambda leaf: leaf[1], batch)
    for pair in [load("optax"), load("optax unstarted"), load("optax solved"), lane]:
        for scale in (1.0, 3.0):
            params, state = train(jax.tree.map(np.asarray, pair), scale)
            assert state.status == ax.Status.SOLVED
            assert_answer(params, state.multipliers / scale)
            assert (state.count > pair[1].count) == (pair[1].running or scale != 1)


def test_an_old_jaxopt_state_goes_on():
    solver, pair = load("jaxopt")
    assert solver.maxiter == 70 and pair.state.status == ax.Status.MAX_STEPS
    params, state = jax.lax.fori_loop(0, 3, lambda _, pair: solver.update(*pair), pair)
    assert state.status == ax.Status.SOLVED
    assert_answer(params, state.multipliers)


def everything_stored():
    """The old objects, and the kinds of state and part that only today's code makes."""
    sparse = cases.parts()["problem"].constraints[2]
    starts = [(solver, PROBLEM) for solver in cases.DEFAULT_SOLVERS.values()]
    starts += [
        (ax.RestartedACGD("dense"), ax.Problem(cases.half_square)),
        (ax.RestartedACGD("limited_memory"), PROBLEM),
        (ax.RestartedACGD(), ax.Problem(jnp.linalg.norm)),
        (ax.RestartedACGD("identity"), ax.Problem(jnp.linalg.norm)),
        (PrimalDual(0.1), PROBLEM),
        (ax.APDB(), ax.Problem(cases.distance, [sparse, cases.balls])),
    ]
    states = [jax.eval_shape(functools.partial(s.init, problem), START) for s, problem in starts]
    states.append(jax.eval_shape(ax.optax.acgd().init, START))
    states.append(jax.eval_shape(ax.optax.constrained(optax.identity(), 1).init, START))
    states.append(jax.eval_shape(lambda x: ax.minimize(cases.half_square, x), START))
    old = [load(name) for name in PICKLES if name.endswith(".pickle")]
    stored = [*old, *states, cases.parts(), ax.Box(pd.Series([0.0, 1.0]))]
    return stored, jax.tree.structure(stored)


def fields_in(stored):
    """The fields of each of the package's classes that pickling meets, by its stored name."""
    found = {}

    class Recorder(pickle.Pickler):
        def reducer_override(self, value):
            if isinstance(value, type) and value.__module__.startswith("acgdjax"):
                names = getattr(value, "_fields", ())
                if dataclasses.is_dataclass(value):
                    names = [field.name for field in dataclasses.fields(value)]
                found[f"{value.__module__}.{value.__qualname__}"] = " ".join(names)
            return NotImplemented

    Recorder(io.BytesIO()).dump(stored)
    return dict(sorted(found.items()))


@pytest.fixture(scope="module")
def stored():
    return everything_stored()


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps], ids=["pickle", "cloudpickle"])
def test_a_new_pickle_names_no_private_module(stored, dumps):
    content = dumps(stored)
    assert not re.findall(rb"acgdjax[\w.]*\._[\w.]*", content), "Import the class in stored.py."
    assert fields_in(pickle.loads(content)) == fields_in(stored)


def test_no_stored_class_has_changed(stored):
    advice = "Older pickles need an entry in migration.py. Then see this file's docstring."
    assert fields_in(stored) == json.loads(FIELDS.read_text()), advice


class AbstractDescent(cases.Descent, abc.ABC):
    pass


def test_copies_clones_and_the_users_own_solvers():
    solver = copy.deepcopy(pickle.loads(pickle.dumps(AbstractDescent(0.3))))
    assert type(solver) is AbstractDescent and solver.step_size == 0.3
    assert AbstractDescent.__module__ == __name__
    chex.assert_trees_all_equal(copy.deepcopy(load("optax")), load("optax"))
    assert clone(load("fair")).get_params() == load("fair").get_params()


def test_a_structure_with_too_few_fields_is_refused():
    box, leaf = jax.tree.structure(ax.Box(0.0, 1.0)), jax.tree.structure(0.0)
    short = box.from_node_data_and_children(jax.tree_util.default_registry, box.node_data(), [leaf])
    with pytest.raises(ValueError, match="shorter"):
        short.unflatten([0.0])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FIELDS.write_text(json.dumps(fields_in(everything_stored()), indent=2) + "\n")
