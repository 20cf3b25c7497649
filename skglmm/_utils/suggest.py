"""Did-you-mean hints for error messages."""

import difflib
from collections.abc import Iterable


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or lists some."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    if close := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), most=12)}."


def listing(items: Iterable[object], most: int = 6) -> str:
    names = [repr(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "nothing") + more


def label_of(level: object) -> str:
    """A level, or a tuple of them, as text."""
    parts = level if isinstance(level, tuple) else (level,)
    return ":".join(f"{part:.12g}" if isinstance(part, float) else str(part) for part in parts)
