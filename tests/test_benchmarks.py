"""The benchmarks: their peers, their limits, what they skip and what they report."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import acgdjax as ax
from experiments import datasets
from experiments.__main__ import main
from experiments.benchmarks import reliability
from experiments.benchmarks.autodiff import Autodiff
from experiments.benchmarks.isolation import isolated, limited
from experiments.benchmarks.peers import PEERS
from experiments.benchmarks.speed import experiment as speed
from experiments.benchmarks.speed import timing, unit_costs
from experiments.benchmarks.speed.config import Case
from experiments.benchmarks.workloads import frontier, large, neyman_pearson, public, qcqp

CONFIGS = Path(__file__).parents[1] / "configs"


def disc_program():
    """Minimise -x - y over the unit disc, written as a concave row with a lower bound."""
    none = np.zeros(0, int)
    return {
        **{"n": 2, "m": 1, "q": -np.ones(2), "r": 0.0, "objective": -np.sqrt(2)},
        **{f"{matrix}_{part}": none for matrix in "PA" for part in ("row", "col", "val")},
        **{"Q_con": [0, 0], "Q_row": [0, 1], "Q_col": [0, 1], "Q_val": [-2.0, -2.0]},
        **{"l": [-1.0], "u": [np.inf], "lb": np.full(2, -np.inf), "ub": np.full(2, np.inf)},
    }


@pytest.fixture
def disc_folder(tmp_path, monkeypatch):
    """A data folder whose only problem is the disc."""
    for collection, lines in {"maros_meszaros": "", "qcqp": "DISC,2,1\n"}.items():
        (tmp_path / collection).mkdir()
        (tmp_path / collection / "index.csv").write_text("name,n,m\n" + lines)
    np.savez(tmp_path / "qcqp" / "DISC.npz", **disc_program())
    monkeypatch.setenv("ACGDJAX_DATA", str(tmp_path))


def small_instance(name):
    rng = np.random.default_rng(0)
    if name == "neyman_pearson":
        X = rng.normal(size=(60, 3))
        return neyman_pearson.from_table(X, X[:, 0] + rng.normal(size=60) > 0).instances[0]
    if name == "frontier":
        returns = rng.normal(size=(5, 30))
        return frontier.from_market(np.cov(returns), np.arange(5.0), np.array([3.0])).instances[0]
    return qcqp.workload(4, 6, 3, name, 1, 0).instances[0]


def run_quick(name, folder):
    assert main([str(CONFIGS / f"{name}.toml"), "--quick", "--output", str(folder)]) == 0
    assert list(folder.glob("*.png"))
    assert "| --- |" in (folder / "table.md").read_text(encoding="utf-8")
    return pd.read_csv(folder / "rows.csv")


def test_the_outside_test_rejects_a_wrong_value_a_violation_and_nan(disc_folder):
    program = datasets.load_program("qcqp", "DISC")
    best = np.full(2, 0.5**0.5)
    assert program.judge(best).passes()
    assert not program.judge(best * (1 - 1e-4)).passes()
    assert not program.judge(best + [0.01, -0.01]).passes()
    assert not program.judge(best * np.nan).passes()


def test_a_violation_is_judged_beside_the_size_of_its_row():
    jacobian = sparse.csr_array([[100.0, -100.0], [0.1, 0.0]])
    assert datasets.judge(0, 0, [1, 1], [1e-3, 0], jacobian).passes()
    assert not datasets.judge(0, 0, [1, 1], [0, 1e-3], jacobian).passes()


@pytest.mark.parametrize("name", ["quadratic", "factors", "neyman_pearson", "frontier"])
def test_hand_written_derivatives_match_autodiff(name):
    instance = small_instance(name)
    x = np.random.default_rng(1).normal(size=instance.x0.size)

    def everything(functions):
        augmented = functions.augmented(x, instance.lower, instance.upper, 3.0)
        hessian = functions.hessian(x, 0.5, np.arange(1.0, 1 + instance.lower.size))
        return functions.objective(x), functions.rows(x), functions.jacobian(x), augmented, hessian

    by_hand, automatic = everything(instance.derivatives), everything(Autodiff(instance))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), by_hand, automatic)


@pytest.mark.parametrize("name", ["factors", "neyman_pearson", "frontier", "disc"])
def test_the_peers_agree(name, disc_folder):
    program = datasets.load_program("qcqp", "DISC")
    instance = public.instance(program) if name == "disc" else small_instance(name)
    values = [program.optimum] if name == "disc" else []
    for peer in PEERS.values():
        if peer.is_installed and peer.takes != "traceable" and getattr(instance, peer.takes):
            x = peer.load()(instance)(1e-8).x
            assert instance.violation(x) <= 1e-6, peer
            values.append(instance.derivatives.objective(x)[0])
    assert len(values) >= 3
    np.testing.assert_allclose(values, values[0], rtol=1e-5)


def test_a_peer_gets_the_loosest_tolerance_that_passes():
    case = Case("small", size=(4, 6, 3), form="factors", time_limit=600)
    config = speed.Config((0,), ("slsqp",), (case,), setup_limit=600)
    job = timing.Job(config, case, 0, next(timing.find_optima(config, case, 0))["optima"])

    def search(job, digits):
        return list(timing.time_peer(job, "slsqp", digits, np.inf))[-1]

    from_loose, from_tight = search(job, 1), search(job, 11)
    assert from_loose["outcome"] == from_tight["outcome"] == "ok"
    assert 1 < from_loose["digits"] == from_tight["digits"] < 11
    assert search(job._replace(optima=[1.001 * job.optima[0]]), 5)["outcome"] == "inaccurate"


def test_gradient_calls_are_counted_with_and_without_hessians():
    config = speed.Config((0,), ("acgdjax",), (), constraint_counts=(4,), counted_size=(6, 3))
    held, default = (case.workload(0).prepare()() for case in config.counted_cases)
    assert held.success and default.success
    assert held.stats.hessian_calls == 0 < default.stats.hessian_calls
    np.testing.assert_allclose(held.value, default.value, rtol=1e-5)


def test_the_timed_oracle_runs_for_every_step():
    arguments = qcqp.arguments("factors", qcqp.draw(4, 6, 3, 0))
    solution = ax.minimize(**arguments, solver=unit_costs._OracleCalls(), max_steps=5)
    assert solution.stats.steps == 5 and np.all(np.isfinite(solution.x) & (solution.x != 0))


def never_finishes():
    yield {"begun": True}
    with limited(0.05, "cpu"):
        sum(range(10**12))


def test_a_child_past_its_limit_is_stopped_and_its_findings_are_kept():
    findings = isolated(never_finishes, PYTHONPATH=f"{Path(__file__).parent}:{CONFIGS.parent}")
    assert (findings["stopped"], findings["begun"]) == ("time limit", True)
    assert findings["peak_mb"] > 10


def row(case, solver, seed, outcome, seconds=None):
    return {"case": case, "solver": solver, "seed": seed, "outcome": outcome, "seconds": seconds}


TWO_CASES = speed.Config(
    seeds=(0, 1),
    solvers=("acgdjax", "slsqp", "auglag", "clarabel"),
    cases=(Case("small", form="factors"), Case("large", harder_than=("small",))),
)
FIRST_SEED = [
    row("small", "acgdjax", 0, "ok", 0.25),
    row("small", "auglag", 0, "ok", 1.0),
    row("small", "clarabel", 0, "ok", 11.0),
    row("small", "slsqp", 0, "time limit"),
]


@pytest.mark.parametrize(
    ("case", "solver", "seed", "outcome"),
    [
        ("small", "clarabel", 1, "not repeated"),
        ("small", "slsqp", 1, "not repeated"),
        ("large", "slsqp", 0, "not tried"),
        ("large", "clarabel", 0, "not applicable"),
    ],
)
def test_pointless_measurements_are_skipped_and_named(case, solver, seed, outcome):
    cell = {"case": case, "solver": solver, "seed": seed}
    assert speed.run(TWO_CASES, cell, FIRST_SEED) == [{"outcome": outcome}]


def test_a_missing_peer_is_named(monkeypatch):
    monkeypatch.setitem(PEERS, "slsqp", PEERS["slsqp"]._replace(packages=("no_such_package",)))
    cell = {"case": "small", "solver": "slsqp", "seed": 0}
    assert speed.run(TWO_CASES, cell) == [{"outcome": "not installed"}]


def test_the_speed_up_counts_only_accurate_answers():
    config = replace(TWO_CASES, constraint_counts=(0, 10))
    rows = [*FIRST_SEED, row("small", "scs", 0, "inaccurate", 0.5)]
    assert "| small | 250 ms | auglag | 1 s | 4× |" in speed.table(config, pd.DataFrame(rows))
    rows.append(row("small", "acgdjax", 1, "inaccurate", 0.25))
    assert "(inaccurate on 1 of 2) | auglag | 1 s | – |" in speed.table(config, pd.DataFrame(rows))


def test_false_claims_are_counted():
    claims = [("SOLVED", True), ("SOLVED", False), ("INFEASIBLE", False), ("STALLED", True)]
    rows = pd.DataFrame(claims, columns=["status", "accurate"]).assign(
        solver="acgdjax", collection="maros_meszaros", problem=list("ABCD"), size=[1, 2, 3, 700]
    )
    table = reliability.table(reliability.Config(("acgdjax",)), rows)
    assert "| acgdjax | 1 of 3 | 2 of 4 | 0 of 0 | 0 of 0 | 0 of 0 | 1 | 1 | 1 |" in table


@pytest.mark.parametrize("build", [large.smooth, large.sparse_linear])
def test_the_large_problems_reject_a_wrong_answer(build):
    arguments, judge = build(100, 0)
    assert judge(arguments["args"][0].target).violation > 1e-3
    assert not judge(arguments["x0"]).passes()


def test_quick_speed(tmp_path):
    rows = run_quick("speed", tmp_path)
    assert list(rows["outcome"]) == ["ok"] * 2


def test_quick_reliability(tmp_path, disc_folder):
    rows = run_quick("reliability", tmp_path / "results")
    assert list(rows["status"]) == ["SOLVED"] * 2
    assert rows["accurate"].all()


def test_quick_reliability_without_data(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("ACGDJAX_DATA", raising=False)
    assert main([str(CONFIGS / "reliability.toml"), "--quick", "--output", str(tmp_path)]) == 0
    assert "Set ACGDJAX_DATA" in capsys.readouterr().out


@pytest.mark.slow
def test_quick_scaling(tmp_path):
    rows = run_quick("scaling", tmp_path)
    assert list(rows["status"]) == ["SOLVED"] * 2
    assert rows["accurate"].all()
