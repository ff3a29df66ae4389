"""Immutable records that are JAX pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, dataclass_transform

import jax

PyTree = Any


class EarlierForm(NamedTuple):
    """The fields of a record in older pickles, static ones first, and the map to the next."""

    names: list[str]
    upgrade: Callable[[dict[str, Any]], dict[str, Any]]


# Each class's, from the oldest on. `_compat/migration.py` fills this in.
EARLIER_FORMS: dict[type, list[EarlierForm]] = {}


def static(**options: Any) -> Any:
    """Declare a field that belongs to the tree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """Subclasses are frozen dataclasses and pytrees.

    JAX rebuilds trees around placeholders, so rebuilding skips `__init__` and its checks.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        leaves = tuple(field.name for field in fields if field.name not in fixed)
        names = fixed + leaves
        keys = tuple(jax.tree_util.GetAttrKey(name) for name in leaves)

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(record)
            return [values[name] for name in leaves], tuple([values[name] for name in fixed])

        def flatten_with_keys(record: Record) -> tuple[Any, tuple[Any, ...]]:
            children, structure = flatten(record)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            record = object.__new__(cls)
            values = (*structure, *children)
            if len(values) != len(names):  # a pickled tree structure
                for earlier in EARLIER_FORMS.get(cls, ()):
                    if len(values) == len(earlier.names):
                        record.__setstate__(dict(zip(earlier.names, values, strict=True)))
                        return record
            vars(record).update(zip(names, values, strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        unknown = changes.keys() - vars(self).keys()
        if unknown:
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        record = object.__new__(type(self))
        vars(record).update(vars(self), **changes)
        return record

    def __setstate__(self, values: dict[str, Any]) -> None:
        for earlier in EARLIER_FORMS.get(type(self), ()):
            if values.keys() == set(earlier.names):
                values = earlier.upgrade(values)
        self._set(**values)

    def _set(self, **values: Any) -> None:
        """Set fields during construction."""
        vars(self).update(values)
