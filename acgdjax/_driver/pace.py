"""How many steps a plain call takes before it returns to Python, to see the clock and Ctrl-C."""

import contextlib
import math
import time
from collections.abc import Iterator

# A stretch of steps aims to last this many seconds, or this many times the cost of one with none.
_STRETCH_SECONDS, _OVERHEADS = 0.5, 20
# Steps differ in cost, so a stretch is at most this many times as long as the last, and aims at
# this share of the time that is left.
_GROWTH, _SHARE = 4, 0.5


class Clock:
    """The seconds that a solve has left. Only what is `counted` uses them up."""

    def __init__(self, max_seconds: float | None) -> None:
        self.left = math.inf if max_seconds is None else max_seconds
        self.last = 0.0

    @property
    def is_late(self) -> bool:
        """Whether the time is up."""
        return self.left <= 0

    @contextlib.contextmanager
    def counted(self) -> Iterator[None]:
        """Afterwards `last` is the time that the context took."""
        start = time.perf_counter()
        yield
        self.last = time.perf_counter() - start
        self.left -= self.last


class Pace:
    """The length of one stage's stretches. Later solves begin with it, unless they have a limit."""

    def __init__(self, overhead: float) -> None:
        self._seconds = max(_STRETCH_SECONDS, _OVERHEADS * overhead)
        self._length = 1

    def first(self, clock: Clock) -> int:
        """The steps of a solve's first stretch."""
        return self._length if clock.left == math.inf else 1

    def after(self, length: int, clock: Clock) -> int:
        """The steps of the next stretch, when the last took all of its `length`."""
        aim = min(self._seconds, _SHARE * clock.left)
        growth = _GROWTH if aim >= _GROWTH * clock.last else aim / clock.last
        length = max(int(growth * length), 1)
        if clock.left == math.inf:
            self._length = length
        return length
