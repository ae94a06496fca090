"""Bounded views of a server, which keep an event's cost low beside one that spans a region. Each call sees others."""

from collections.abc import Collection
from itertools import chain, islice
from typing import Any, TypeVar

from .entities import Server, User

SAMPLE_SIZE = 48
T = TypeVar("T")


def some_users(server: Server, most: int = SAMPLE_SIZE) -> list[User]:
    """Return the server's users, or an even sample of them."""
    if server.size <= most:
        return list(server.users)
    server.samples += 1
    stride, start, sample = -(-server.size // most), server.samples, []
    for users in chain.from_iterable(server.cohorts.values()):
        sample += users[start % stride :: stride]
        start += stride - len(users) % stride
    return sample


def some_of(members: dict[T, Any], most: int = SAMPLE_SIZE) -> Collection[T]:
    if len(members) <= most:
        return members
    some = list(islice(members, most))
    for member in some:  # to the back
        members[member] = members.pop(member)
    return some
