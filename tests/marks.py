"""Marks for single cases of a parametrised test."""

import pytest


def slow(*values, id=None):
    """A case that `make test` leaves to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def named(cases, *, quick):
    """The values of a dictionary as cases, of which all but those named in `quick` are slow."""
    assert set(quick) <= set(cases)
    return [
        pytest.param(case, id=name) if name in quick else slow(case, id=name)
        for name, case in cases.items()
    ]
