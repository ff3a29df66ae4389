"""Run a measurement in a process of its own, with limits on time and memory.

A fresh process makes compile time and peak memory mean something, and lets a solver be stopped
in the middle of native code. This needs a POSIX system.
"""

import json
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import jax

Clock = Literal["wall", "cpu"]
Findings = dict[str, Any]

_TIMERS = {"wall": signal.ITIMER_REAL, "cpu": signal.ITIMER_PROF}
_ENVIRONMENT = {"JAX_ENABLE_COMPILATION_CACHE": "false", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
_MEMORY_SHARE = 0.6


def isolated(
    measure: Callable[..., Iterator[Findings]], *inputs: Any, **environment: str
) -> Findings:
    """Merge all that the generator `measure(*inputs)` yields in a child process.

    `peak_mb` is added. If the child does not finish, what it has yielded is kept, and `stopped`
    is "time limit", "memory limit" or "error".
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job").write_bytes(pickle.dumps((measure, inputs)))
        (folder / "findings").touch()
        with (folder / "log").open("wb") as log:
            child = subprocess.Popen(
                [sys.executable, "-m", __name__, name],
                env=os.environ | _ENVIRONMENT | _import_path() | environment,
                stdout=log,
                stderr=log,
            )
        peak = _watch(child)
        findings: Findings = {}
        for line in (folder / "findings").read_text().splitlines():
            findings |= json.loads(line)
        findings["peak_mb"] = max(peak, findings.get("peak_mb", 0.0))
        if child.returncode in (-signal.SIGALRM, -signal.SIGPROF):
            findings["stopped"] = "time limit"
        elif child.returncode and peak > _memory_limit_mb():
            findings["stopped"] = "memory limit"
        elif child.returncode:
            lines = (folder / "log").read_text(errors="replace").strip().splitlines()
            findings |= {"stopped": "error", "error": " / ".join(lines[-3:])[-500:]}
    return findings


@contextmanager
def limited(seconds: float, clock: Clock = "wall") -> Iterator[Callable[[], float]]:
    """End this process if the block outlasts `seconds`. Gives a function that reads the clock."""
    now = time.perf_counter if clock == "wall" else _cpu_seconds
    # The signals have no handler, so the system ends the process wherever it is.
    signal.setitimer(_TIMERS[clock], seconds)
    start = now()
    try:
        yield lambda: now() - start
    finally:
        signal.setitimer(_TIMERS[clock], 0)


def usable_cores() -> int:
    """A peer's loop over a batch is credited with dividing perfectly between these."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cpu_seconds() -> float:
    """While a CPU timer runs, Linux advances `time.process_time` only once a tick."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def _import_path() -> dict[str, str]:
    roots = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, roots))}


def _watch(child: subprocess.Popen[bytes]) -> float:
    """Wait for the child, ending it if it outgrows the machine. Returns the peak memory seen."""
    peak = 0.0
    try:
        while child.poll() is None and peak <= _memory_limit_mb():
            peak = max(peak, _peak_mb(child.pid))
            with suppress(subprocess.TimeoutExpired):
                child.wait(0.2)
    finally:
        child.kill()
        child.wait()
    return peak


def _memory_limit_mb() -> float:
    return _MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e6


def _peak_mb(pid: int) -> float:
    """Peak resident memory on Linux, whose `getrusage` would count the parent's too; else 0."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1.024e-3
    return 0.0


def _serve(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    measure, inputs = pickle.loads((folder / "job").read_bytes())
    with (folder / "findings").open("a") as file:
        for findings in measure(*inputs):
            peak = _peak_mb(os.getpid()) or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(json.dumps(findings | {"peak_mb": peak}), file=file, flush=True)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
