"""Check TOML values against the type hints of a dataclass."""

import dataclasses
import difflib
import math
import types
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin
from typing import get_type_hints as hints_of

T = TypeVar("T")


class ConfigError(ValueError):
    """A config that cannot be used. The message is one line."""


class Rule(NamedTuple):
    """A condition on a value, attached to its type with `Annotated`."""

    holds: Callable[[Any], bool]
    demand: str


Count = Annotated[int, Rule(lambda value: value >= 1, "be at least 1")]
Seed = Annotated[int, Rule(lambda value: 0 <= value < 2**32, "lie between 0 and 2**32 - 1")]
Positive = Annotated[float, Rule(lambda value: 0 < value < math.inf, "be positive and finite")]
NonNegative = Annotated[float, Rule(lambda value: 0 <= value < math.inf, "be finite and >= 0")]
Some = Annotated[tuple[T, ...], Rule(lambda values: len(values) > 0, "have at least one entry")]

_NAMES = {bool: "true or false", int: "an integer", float: "a number", str: "a string"}


def build(schema: type[T], table: dict[str, Any], prefix: str = "") -> T:
    """An instance of the dataclass `schema`, from a TOML table whose keys start with `prefix`."""
    hints = hints_of(schema, include_extras=True)
    fields = {field.name: field for field in dataclasses.fields(schema)}  # type: ignore[arg-type]
    for key in table:
        if key not in fields:
            raise ConfigError(f"unknown key {prefix + key!r}; {suggest(key, fields)}")
    for key, field in fields.items():
        if key not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise ConfigError(f"the key {prefix + key!r} is missing")
    values = {key: convert(value, hints[key], prefix + key) for key, value in table.items()}
    try:
        return schema(**values)
    except ValueError as error:
        raise ConfigError(str(error)) from None


def convert(value: Any, hint: Any, key: str) -> Any:
    """`value` as the type `hint`; arrays become tuples or lists, and tables dataclasses."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        value = convert(value, parts[0], key)
        for rule in parts[1:]:
            if not rule.holds(value):
                raise ConfigError(f"{key!r} must {rule.demand}, but is {value!r}")
        return value
    if origin in (Union, types.UnionType):
        return _convert_either(value, [part for part in parts if part is not type(None)], key)
    if origin is Literal:
        if value not in parts:
            raise ConfigError(f"{key!r} cannot be {value!r}; {suggest(value, parts)}")
        return value
    if origin in (tuple, list):
        return origin(_convert_entries(value, parts, origin is list or parts[-1] is ..., key))
    if origin is dict:
        _expect(isinstance(value, dict), "a table", value, key)
        return {
            convert(name, parts[0], key): convert(entry, parts[1], f"{key}.{name}")
            for name, entry in value.items()
        }
    if dataclasses.is_dataclass(hint):
        _expect(isinstance(value, dict), "a table", value, key)
        return build(hint, value, f"{key}.")  # type: ignore[arg-type]
    _expect(type(value) is hint or (hint is float and type(value) is int), _NAMES[hint], value, key)
    return hint(value)


def suggest(given: Any, valid: Iterable[Any]) -> str:
    """Name the valid choice nearest to `given`."""
    names = [str(name) for name in valid]
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1, cutoff=0)
    return f"the nearest valid name is {nearest[0]!r}" if nearest else "there is no valid name"


def _convert_entries(value: Any, parts: tuple[Any, ...], uniform: bool, key: str) -> list[Any]:
    _expect(isinstance(value, list), "an array", value, key)
    if uniform:
        parts = parts[:1] * len(value)
    _expect(len(value) == len(parts), f"an array of {len(parts)} entries", value, key)
    return [convert(entry, parts[i], f"{key}[{i}]") for i, entry in enumerate(value)]


def _convert_either(value: Any, hints: list[Any], key: str) -> Any:
    for hint in hints[:-1]:
        try:
            return convert(value, hint, key)
        except ConfigError:
            continue
    return convert(value, hints[-1], key)


def _expect(condition: bool, kind: str, value: Any, key: str) -> None:
    if not condition:
        raise ConfigError(f"{key!r} must be {kind}, but is {value!r}")


def added(default: Any) -> Any:
    """A key that older results folders lack. At its default, their rows still count."""
    return dataclasses.field(default=default, metadata={"added": True})


def is_unused(config: Any, key: str) -> bool:
    """Whether this is an `added` key at its default."""
    field = next(each for each in dataclasses.fields(config) if each.name == key)
    return "added" in field.metadata and getattr(config, key) == field.default
