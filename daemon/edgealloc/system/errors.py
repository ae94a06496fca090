"""The error that ends a command with one plain line instead of a traceback."""

import difflib
from collections.abc import Iterable


class EdgeallocError(Exception):
    """Something that the person running the program can mend. The message says where, why and how."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return ' (did you mean ...?)' for a near miss, or nothing."""
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.7)
    return f" (did you mean {close[0]}?)" if close else ""
