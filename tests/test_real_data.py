"""Real, unscaled data and public test sets, with default settings."""

import numpy as np
import pytest
from marks import slow
from sklearn.datasets import load_breast_cancer

import acgdjax as ax
from experiments import datasets, demo


def assert_trains(X, y, optimum):
    positives, negatives = demo.split_classes(X, y)
    solution = demo.train(positives, negatives)
    w = np.asarray(solution.x)
    assert solution.success, solution
    assert solution.stats.gradient_calls <= 300
    assert np.mean(np.logaddexp(0, -positives @ w)) + 0.0005 * w @ w == pytest.approx(
        optimum, abs=1e-6
    )
    assert np.mean(np.logaddexp(0, negatives @ w)) <= 0.1 + 1e-6


@pytest.mark.slow
def test_neyman_pearson_on_breast_cancer():
    assert_trains(*load_breast_cancer(return_X_y=True), 0.091556164)


def test_the_demo_prints_its_result_and_saves_a_plot(tmp_path, capsys):
    plot = tmp_path / "new folder" / "demo.png"
    assert demo.main(["--plot", str(plot)]) == 0
    assert "0.091556" in capsys.readouterr().out
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("spambase", 0.460570494), ("german", 1.535712321), ("adult", 1.182671648)],
)
@pytest.mark.slow
def test_neyman_pearson_on_uci_data(data_dir, name, optimum):
    data = datasets.load_classification(name, data_dir)
    assert_trains(data.X, data.y, optimum)


def variance(x, cov):
    return x @ cov @ x


@pytest.mark.parametrize("number", [1, *map(slow, [2, 3, 4, 5])])
def test_published_frontiers(data_dir, number):
    mean, cov, returns, variances = datasets.load_portfolio(number, data_dir)
    for index in np.linspace(0, len(returns) - 1, 20).astype(int):
        target = ax.Linear(mean, returns[index], returns[index])
        solution = ax.minimize(variance, 0 * mean, target, args=(cov,), domain=ax.Simplex())
        assert solution.success, (index, solution)
        assert solution.value == pytest.approx(variances[index], rel=1e-5)


@pytest.mark.parametrize(
    "name", ["HS12", *map(slow, ["HS22", "HS43", "HS65", "HS113", "OPTPRLOC"])]
)
def test_public_qcqps(data_dir, name):
    program = datasets.load_program("qcqp", name, data_dir)
    solution = ax.minimize(**program.arguments())
    assert solution.success, solution
    assert program.judge(solution.x).passes()
    assert solution.value == pytest.approx(program.optimum, rel=1e-6)


# In turn: a gradient that dwarfs the optimum, an eigenvalue of -1e-5, and degenerate rows.
@pytest.mark.parametrize("name", ["DUALC1", slow("VALUES"), slow("QADLITTL")])
def test_maros_meszaros(data_dir, name):
    program = datasets.load_program("maros_meszaros", name, data_dir)
    solution = ax.minimize(**program.arguments())
    assert solution.success, solution
    assert program.judge(solution.x).passes()
