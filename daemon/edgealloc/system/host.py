"""Time, chance and threads: what makes two runs differ.

The daemon and the clients take all three from `host()`. The fault simulation gives each of its processes a host
of its own, and so replays any history exactly.
"""

import asyncio
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from random import Random, SystemRandom
from typing import Protocol, TypeVar

from .worker import Worker

T = TypeVar("T")


class Runner(Protocol):
    """Makes blocking calls off the event loop, one at a time and in order."""

    def run(self, function: Callable[..., T], *arguments: object) -> "asyncio.Future[T]": ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Host:
    """The clocks, randomness and threads of one process."""

    monotonic: Callable[[], float]
    wall: Callable[[], float]  # Unix time, which can jump
    stopwatch: Callable[[], float]  # measures work against a budget
    random: Random
    worker: Callable[[str], Runner]
    slice_size: int = 100  # users that long work handles between two pauses

    def token(self) -> str:
        return f"{self.random.getrandbits(64):016x}"


_REAL = Host(time.monotonic, time.time, time.perf_counter, SystemRandom(), Worker)
HOST = ContextVar("host", default=_REAL)
host: Callable[[], Host] = HOST.get
