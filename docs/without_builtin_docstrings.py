"""Inspection gives a field the docstring of its default's type, such as that of `int`."""

from typing import Any

import griffe


class WithoutBuiltinDocstrings(griffe.Extension):
    def on_attribute_instance(self, *, node: Any, attr: griffe.Attribute, **_: Any) -> None:
        if type(getattr(node, "obj", None)) in (bool, int, float, str, tuple):
            attr.docstring = None
