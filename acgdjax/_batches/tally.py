"""The progress bar of a sweep."""

import threading
from typing import Any

from acgdjax._core.extras import needs_extra


class Tally:
    """Counts instances up to `total`. A program that runs again gets a new bar."""

    def __init__(self, total: int) -> None:
        with needs_extra("progress", "progress=True"):
            from tqdm.auto import tqdm
        self._open = lambda: tqdm(total=total, desc="sweep", unit=" instances")
        self._bar: Any = None
        self._lock = threading.Lock()

    def add(self, instances: Any) -> None:
        """Count some more. Devices may call this at the same time."""
        if not int(instances):
            return
        with self._lock:
            if self._bar is None:
                self._bar = self._open()
            self._bar.update(int(instances))
            if self._bar.n >= self._bar.total:
                self._bar.close()
                self._bar = None
