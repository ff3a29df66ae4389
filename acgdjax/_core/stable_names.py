"""Names by which `pickle` finds a class or a function, whichever file defines it."""

import inspect
from collections.abc import Iterable
from typing import Any


def keep_names(namespace: dict[str, Any], names: Iterable[str]) -> None:
    """Make a public module, given by its `globals()`, the home of what it imports as `names`.

    A pickled tree structure refers to classes without asking their `__reduce__`, and a metaclass
    would clash with those of the users' other bases. So the classes' own address is changed.
    """
    for name in names:
        definition, home = namespace[name], namespace["__name__"]
        # The methods follow, or tools that document a class take them for imports.
        for member in vars(definition).values():
            method = getattr(member, "__func__", getattr(member, "fget", member))
            if inspect.isfunction(method) and method.__module__ == definition.__module__:
                method.__module__ = home
        definition.__module__, definition.__qualname__ = home, name
