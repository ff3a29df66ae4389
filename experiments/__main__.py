"""Run the experiment that a config file describes. A second run resumes the first."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

try:
    import jax

    from experiments.runner.config import load
    from experiments.runner.execute import execute
    from experiments.runner.schema import ConfigError
except ModuleNotFoundError as missing:
    sys.exit(f"The experiments need {missing.name}: pip install -e '.[experiments]'")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("config", type=Path, help="a TOML file, such as configs/scale_convex.toml")
    parser.add_argument("--quick", action="store_true", help="use the config's [quick] settings")
    parser.add_argument("--fresh", action="store_true", help="discard the rows of earlier runs")
    parser.add_argument("--output", type=Path, help="the results folder (default: results/NAME)")
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="run only the cells whose KEY is A or B, such as solver=acgdjax; * is a wildcard",
    )
    parser.add_argument("--again", action="store_true", help="measure the chosen cells again")
    options = parser.parse_args(arguments)
    stem = options.config.stem + ("-quick" if options.quick else "")
    folder = options.output or Path("results") / stem

    jax.config.update("jax_enable_x64", True)
    try:
        name, config = load(options.config, options.quick)
        print(execute(name, config, folder, options.fresh, options.only, options.again))
    except (ConfigError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"Interrupted. {folder} keeps the finished rows; rerun to resume.", file=sys.stderr)
        return 130
    print(f"Results are in {folder}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
