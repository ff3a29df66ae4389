"""The speed benchmark's tables."""

import pandas as pd

from experiments.benchmarks.peers import OURS
from experiments.benchmarks.speed.config import Config
from experiments.benchmarks.speed.schedule import CACHED, UNIT_COSTS
from experiments.benchmarks.speed.summary import Summary, our_seconds, peer_seconds, summarise
from experiments.runner.report import markdown, text


def table(config: Config, rows: pd.DataFrame) -> str:
    sections = {
        "Speed-up over the fastest accurate peer": _speed_ups(config, rows),
        "Warm time of every solver": _times(config, rows) + _method(config, rows),
        "One form of the constraints beside another": _forms(config, rows),
        "First call": _first_call(config, rows),
        "Gradient calls against the number of constraints": _calls(config, rows),
        "Distance to the limit": _limit(config, rows),
        "Set-up, work and memory": _details(config, rows),
    }
    return "\n".join(f"## {title}\n\n{body}" for title, body in sections.items() if body)


def _speed_ups(config: Config, rows: pd.DataFrame) -> str:
    lines = []
    for case in config.cases:
        if not case.beside:
            peers = peer_seconds(rows, case.name)
            lines.append(
                {
                    "Case": case.name,
                    OURS: _entry(summarise(rows, case.name)),
                    "Fastest peer": peers.index[0] if len(peers) else None,
                    "Its time": _duration(peers.min()),
                    "Speed-up": _ratio(peers.min() / our_seconds(rows, case.name)),
                    "Our steps": _methods(summarise(rows, case.name)),
                }
                | ({"Target": _ratio(case.target)} if case.target else {})
            )
    return _markdown(lines)


def _methods(ours: Summary) -> str:
    names = ("accelerated", "limited_memory", "active_set", "newton")
    steps = {name.replace("_", "-"): ours.median(f"{name}_steps") for name in names}
    return ", ".join(f"{text(count)} {name}" for name, count in steps.items() if count > 0)


def _times(config: Config, rows: pd.DataFrame) -> str:
    return _markdown(
        [
            {"Case": case.name, "Limit": _duration(case.time_limit)}
            | {solver: _entry(summarise(rows, case.name, solver)) for solver in config.solvers}
            for case in config.cases
            if not case.beside
        ]
    )


def _method(config: Config, rows: pd.DataFrame) -> str:
    kernels = sorted(set(rows.get("blas_kernel", pd.Series()).dropna()))
    notes = [
        f"Medians of {config.clock} time over up to {rows['seed'].nunique()} seed(s). "
        "An answer passes when "
        f"its relative objective error and its violation are at most {config.accuracy:g}. "
        "On a fixed classification set, the seeds are repetitions.",
        f"{OURS} has default settings. Each peer has the loosest power of ten as its tolerance "
        "that passes, and the better of one or two BLAS threads. CVXPY's time is left out.",
        f"A peer that fails on the first seed, or is over {config.repeat_within:g} times slower "
        "than the best peer, is not repeated (†) and may not have had its tolerance loosened or "
        "its threads varied. “not tried” means that it ran out of time on an easier case.",
        *(
            f"In {case.name}, the peers loop over one instance in {case.peer_stride} within the "
            "limit, and their time is scaled up and divided by the number of cores."
            for case in config.cases
            if case.peer_stride > 1
        ),
        *([f"BLAS kernels: {', '.join(kernels)}."] if kernels else []),
    ]
    return "\n" + "".join(f"- {note}\n" for note in notes)


def _forms(config: Config, rows: pd.DataFrame) -> str:
    return _markdown(
        [
            {
                "Case": case.name,
                "Time": _entry(summarise(rows, case.name)),
                "Beside": case.beside,
                "Its time": _entry(summarise(rows, case.beside)),
                "Slow-down": _ratio(our_seconds(rows, case.name) / our_seconds(rows, case.beside)),
            }
            for case in config.cases
            if case.beside
        ]
    )


def _first_call(config: Config, rows: pd.DataFrame) -> str:
    if not config.cached_case:
        return ""
    cases = {"No compilation cache": config.cached_case, "A filled persistent cache": CACHED}
    times = {
        title: _duration(summarise(rows, case).median("first_call_seconds"))
        for title, case in cases.items()
    }
    return _markdown([{"Case, in a new process": config.cached_case} | times])


def _calls(config: Config, rows: pd.DataFrame) -> str:
    lines = []
    for case in config.counted_cases:
        ours = summarise(rows, case.name)
        lines.append(
            {"Steps": case.steps}
            | dict(zip("mnk", case.size, strict=True))
            | {
                "Gradient calls": ours.median("gradient_calls"),
                "Hessians": ours.median("hessian_calls"),
                "Jacobian products": ours.median("matvecs"),
                "Time": _entry(ours),
            }
        )
    return _markdown(lines)


def _limit(config: Config, rows: pd.DataFrame) -> str:
    unit, solve = summarise(rows, UNIT_COSTS), summarise(rows, config.profiled_case)
    if not unit.passed:
        return ""
    lines = []
    for part, count, cost in [
        ("Oracle", "gradient_calls", "oracle_seconds"),
        ("Products with the Jacobian", "matvecs", "product_seconds"),
    ]:
        share = solve.median(count) * unit.median(cost) / solve.median("seconds")
        lines.append(
            {
                f"Part of {config.profiled_case}": part,
                "Calls": solve.median(count),
                "Each": _duration(unit.median(cost)),
                "Share of the solve (%)": 100 * share,
            }
        )
    size = unit.median("jacobian_bytes")
    return _markdown(lines) + (
        "\nA share is the solver's count times the cost of one call, timed alone in a compiled "
        "loop, so the shares need not add up to 100. "
        f"Products read the {text(size / 1e6)} MB Jacobian at "
        f"{text(size / unit.median('product_seconds') / 1e9)} GB/s. A product with a matrix too "
        f"large for any cache reads memory at {text(unit.median('memory_bytes_per_second') / 1e9)} "
        "GB/s.\n"
    )


def _details(config: Config, rows: pd.DataFrame) -> str:
    lines = []
    for case in config.cases:
        for solver in config.solvers:
            each = summarise(rows, case.name, solver)
            if pd.notna(each.median("seconds")):
                lines.append(
                    {
                        "Case": case.name,
                        "Solver": solver,
                        "Compiling or modelling": _duration(each.median("setup_seconds")),
                        "Warm": _entry(each),
                        "Gradient calls": each.median("gradient_calls"),
                        "Peak MB of the process": each.median("peak_mb"),
                        "Objective error": each.median("objective_error"),
                        "Violation": each.median("violation"),
                    }
                )
    return _markdown(lines)


def _entry(summary: Summary) -> str:
    if not summary.passed:
        return summary.failures[0] if summary.failures else "not run"
    duration = _duration(summary.median("seconds")) + (" †" if summary.cut_short else "")
    if summary.failures:
        seeds = summary.passed + len(summary.failures)
        return f"{duration} ({summary.failures[0]} on {len(summary.failures)} of {seeds})"
    return duration


def _duration(seconds: float) -> str:
    if pd.isna(seconds):
        return text(seconds)
    return f"{text(float(seconds))} s" if seconds >= 0.9995 else f"{text(1e3 * seconds)} ms"


def _ratio(value: float | None) -> str:
    return text(value) if pd.isna(value) else f"{text(value)}×"


def _markdown(lines: list[dict]) -> str:
    return markdown(pd.DataFrame(lines)) if lines else ""
