"""Read a config file."""

import codecs
import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Any

from experiments import registry
from experiments.runner.schema import ConfigError, build, suggest

_OWN_KEYS = ("experiment", "quick")


def load(path: Path, quick: bool) -> tuple[str, Any]:
    """The experiment's name and its `Config`. With `quick`, the [quick] table overrides keys."""
    try:
        table = _parse(_read(path))
        name = _experiment_name(table)
        overrides = table.get("quick", {})
        if not isinstance(overrides, dict):
            raise ConfigError(f"'quick' must be a table, but is {overrides!r}")
        if quick and "quick" not in table:
            raise ConfigError("--quick needs a [quick] table of smaller settings")
        schema = registry.find(name).Config
        settings = _settings(table, schema)
        # Both forms are checked, so that a quick run vouches for the whole file.
        full: Any = build(schema, settings)
        small: Any = build(schema, settings | overrides, "quick.")
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    return name, small if quick else full


def _read(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        siblings = [other.name for other in path.parent.glob("*.toml") if other != path]
        hint = f"; {suggest(path.name, siblings)}" if siblings and not path.exists() else ""
        raise ConfigError(f"{error.strerror}{hint}") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"line {line} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise ConfigError("this is not UTF-8 text; save the file as UTF-8")
    return re.sub(r"\r+\n?", "\n", text)


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        raise ConfigError(f"bad TOML in {line.strip()!r}: {error}") from None


def _experiment_name(table: dict[str, Any]) -> str:
    if "experiment" not in table:
        for key, value in table.items():
            if isinstance(value, str) and value in registry.MODULES:
                raise ConfigError(f"unknown key {key!r}; {suggest(key, ['experiment'])}")
        raise ConfigError(f"the key 'experiment' is missing; one of {', '.join(registry.MODULES)}")
    name = table["experiment"]
    if not isinstance(name, str) or name not in registry.MODULES:
        raise ConfigError(f"'experiment' cannot be {name!r}; {suggest(name, registry.MODULES)}")
    return name


def _settings(table: dict[str, Any], schema: type) -> dict[str, Any]:
    valid = [*_OWN_KEYS, *(field.name for field in dataclasses.fields(schema))]
    for key in table:
        if key not in valid:
            raise ConfigError(f"unknown key {key!r}; {suggest(key, valid)}")
    return {key: value for key, value in table.items() if key not in _OWN_KEYS}
