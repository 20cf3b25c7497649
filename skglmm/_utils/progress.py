"""A progress bar on standard error."""

import sys
import time
from typing import Self

_WIDTH = 24
_INTERVAL = 0.1  # the least seconds between two drawings


class Progress:
    """Counts to `total` on one line, which leaving the context ends. Silent unless `verbose`.

    Examples
    --------
    >>> with Progress("draws", 100, verbose=0) as bar:
    ...     bar.advance(100)
    """

    def __init__(self, label: str, total: int, verbose: int) -> None:
        self._label, self._total, self._verbose = label, total, verbose
        self._done, self._note, self._drawn_at = 0, "", -_INTERVAL

    def __enter__(self) -> Self:
        self._draw()
        return self

    def __exit__(self, *error: object) -> None:
        self._draw("\n")

    def advance(self, count: int = 1, note: str = "") -> None:
        """Count this many more, and show `note` after the count."""
        self._done, self._note = self._done + count, note
        if time.monotonic() - self._drawn_at > _INTERVAL:
            self._draw()

    def _draw(self, end: str = "") -> None:
        if not self._verbose:
            return
        bar = "#" * (_WIDTH * self._done // max(self._total, 1))
        line = f"\r{self._label} [{bar:<{_WIDTH}}] {self._done}/{self._total} {self._note}"
        print(line.rstrip(" "), end=end, file=sys.stderr, flush=True)
        self._drawn_at = time.monotonic()
