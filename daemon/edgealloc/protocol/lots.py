"""Long lists, cut so that each message is one that a broker takes."""

from collections.abc import Callable, Iterable, Sized
from typing import TypeVar

T = TypeVar("T", bound=Sized)
LEAST_MESSAGE_BYTES, MESSAGE_BYTES = 4_000, 120_000
FRAME_BYTES = 2000  # for a message's topic, and its fields other than the list


def cut(items: Iterable[T], message_bytes: float, size: Callable[[T], int] = len) -> list[list[T]]:
    """Return the items in lots that each fit a message. There is always at least one."""
    lots: list[list[T]] = [[]]
    used = FRAME_BYTES
    for item in items:
        needed = size(item) + 3  # with braces and a comma
        if used + needed > message_bytes and lots[-1]:
            lots.append([])
            used = FRAME_BYTES
        lots[-1].append(item)
        used += needed
    return lots
