"""The launch script, on two real processes that meet at 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest

from experiments import cluster

N, ROWS, INSTANCES = 5, 6, 2


def launch_two(folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = f"-m experiments.cluster --coordinator {address} --processes 2 --float64"
    command += f" --variables {N} --rows {ROWS} --instances {INSTANCES} --process-id"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_COORDINATOR_BIND_ADDRESS": address}
    logs, processes = [folder / "0.log", folder / "1.log"], []
    try:
        for index, log in enumerate(logs):
            with log.open("w") as output:
                processes.append(
                    subprocess.Popen(
                        [sys.executable, *command.split(), str(index)],
                        cwd=Path(__file__).parents[1],
                        env=environment,
                        stdout=output,
                        stderr=output,
                    )
                )
        for process, log in zip(processes, logs, strict=True):
            assert process.wait(300) == 0, log.read_text()
    finally:
        for process in processes:
            process.kill()
    (report,) = [line for log in logs for line in log.read_text().splitlines() if line[:1] == "{"]
    return json.loads(report)


def by_clarabel(target, num_rows):
    x, rows = cp.Variable(N), [cluster.draw_row(index, N) for index in range(num_rows)]
    constraints = [cp.sum_squares(row[:-1] @ x) / 2 + row[-1] @ x <= 1 for row in rows]
    objective = cp.Minimize(cp.sum_squares(x - cluster.draw_target(target, N)) / 2)
    return cp.Problem(objective, constraints).solve(cp.CLARABEL)


@pytest.mark.slow
def test_two_processes_agree_with_one_device_and_with_clarabel(tmp_path):
    report = launch_two(tmp_path)
    assert (report["processes"], report["devices"]) == (2, 2)

    rows = np.stack([cluster.draw_row(index, N) for index in range(2 * ROWS)])
    alone = cluster.project(cluster.draw_target(0, N), rows, cluster.FIRST_ORDER)
    assert report["rows"]["value"] == pytest.approx(float(alone.value), rel=1e-5)
    assert report["rows"]["value"] == pytest.approx(by_clarabel(0, 2 * ROWS), rel=1e-5)
    # Rows of both processes bind, so neither share alone gives this answer.
    assert alone.multipliers.reshape(2, ROWS).max(axis=1).min() > 1e-3

    expected = [by_clarabel(target, 3) for target in range(2 * INSTANCES)]
    np.testing.assert_allclose(report["sweep"]["value"], expected, atol=1e-5)


class Joined(Exception):
    pass


@pytest.fixture
def no_network(monkeypatch):
    def initialize(*arguments, **options):
        raise Joined(arguments, options)

    monkeypatch.setattr(jax.distributed, "initialize", initialize)


def test_detect_leaves_every_setting_to_jax(no_network):
    with pytest.raises(Joined) as call:
        cluster.main(["--detect"])
    assert call.value.args == ((), {})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--coordinator 127.0.0.1:1", "go together"),
        ("--processes 2 --process-id 0", "go together"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "less than"),
        ("--rows 0", "at least 1"),
    ],
)
def test_a_mistake_is_reported_before_joining(arguments, words, no_network, capsys):
    with pytest.raises(SystemExit):
        cluster.main(arguments.split())
    assert words in capsys.readouterr().err
