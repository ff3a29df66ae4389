"""The progress bar and the convergence plot, on a solver that compiles in no time."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import acgdjax as ax

matplotlib.use("agg")


class Halving(ax.Solver):
    """Halves x, and restarts on each third step."""

    def start(self, problem, x0):
        return ax.State.start(problem, x0)

    def advance(self, problem, state):
        x = state.point / 2
        size = jnp.abs(x[0])
        return state.replace(
            point=x,
            value=problem.value(x),
            lower_bound=-size,
            residuals=ax.Residuals(size, 0 * size, size / 10),
            error=size,
            restart=jnp.int32(state.stats.steps % 3 == 2) * jnp.int32(ax.Restart.MOMENTUM),
        )


def square(x):
    return x**2


def solve(x0, **options):
    return ax.minimize(square, x0, solver=Halving(), tol=0.01, max_steps=50, **options)


def finished_bars(capsys):
    jax.effects_barrier()
    return [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n")[:-1]]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_each_call_shows_one_bar_with_the_residuals(wrap, capsys):
    run = wrap(lambda x0: solve(x0, progress=True))
    assert [int(run(x0).stats.steps) for x0 in (1.0, 4.0)] == [7, 9]
    first, second = finished_bars(capsys)
    assert first.startswith("SOLVED 7/50") and second.startswith("SOLVED 9/50")
    assert "stationarity 7.8e-03, feasibility 0.0e+00, complementarity 7.8e-04" in first


def test_a_batch_shows_its_worst_lane_in_one_bar(capsys):
    jax.vmap(lambda x0: solve(x0, progress=True))(jnp.array([1.0, 1e30, 4.0]))
    (bar,) = finished_bars(capsys)
    assert bar.startswith("MAX_STEPS 50/50")


def test_a_derivative_shows_the_bar_of_its_solve(capsys):
    jax.grad(lambda x0: solve(x0, progress=True).value)(1.0)
    assert len(finished_bars(capsys)) == 1


@pytest.mark.parametrize("progress", [False, True])
def test_only_the_bar_brings_a_callback(progress):
    program = jax.jit(lambda x0: solve(x0, progress=progress)).lower(1.0).as_text()
    assert ("callback" in program) == progress


def test_the_plot_draws_the_steps_taken(tmp_path):
    figure = ax.plot.convergence(solve(1.0, history=True))
    residuals, bounds, restarts = figure.axes
    sizes = 0.5 ** np.arange(1, 8)
    np.testing.assert_allclose(residuals.lines[0].get_ydata(), sizes)
    np.testing.assert_allclose([line.get_ydata() for line in bounds.lines], [sizes**2, -sizes])
    assert [mark[0, 0] for mark in restarts.collections[0].get_segments()] == [3, 6]
    assert [label.get_text() for label in restarts.get_yticklabels()] == ["momentum"]
    figure.savefig(tmp_path / "convergence.png")


@pytest.mark.filterwarnings("error")
def test_the_plot_survives_a_solve_with_nothing_finite(tmp_path):
    ax.plot.convergence(solve(float("nan"), history=True)).savefig(tmp_path / "empty.png")


def test_the_plot_needs_one_history():
    with pytest.raises(ValueError, match="history=True"):
        ax.plot.convergence(solve(1.0))
    with pytest.raises(ValueError, match="batch"):
        ax.plot.convergence(jax.vmap(lambda x0: solve(x0, history=True))(jnp.ones(2)))
