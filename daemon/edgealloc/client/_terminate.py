"""Drains on SIGTERM, as systemd and Docker send it, in a program that has no handler of its own."""

import asyncio
import os
import signal
import threading
from collections.abc import Awaitable, Callable

Farewell = Callable[[], Awaitable[None]]
_farewells: dict[Farewell, asyncio.AbstractEventLoop] = {}
_tasks: set["asyncio.Future[None]"] = set()


def before_terminating(farewell: Farewell) -> None:
    """Have the program run on while this is awaited, and then end as the signal would have ended it."""
    if threading.current_thread() is threading.main_thread():
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, _heard)
        _farewells[farewell] = asyncio.get_running_loop()


def withdraw(farewell: Farewell) -> None:
    if _farewells.pop(farewell, None) and not _farewells and signal.getsignal(signal.SIGTERM) is _heard:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _heard(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends it at once
    loop = next(iter(_farewells.values()))
    loop.call_soon_threadsafe(lambda: _tasks.add(loop.create_task(_end())))


async def _end() -> None:
    try:
        await asyncio.gather(*(farewell() for farewell in _farewells), return_exceptions=True)
    finally:
        signal.raise_signal(signal.SIGTERM)
        os._exit(128 + signal.SIGTERM)  # the first process of a container is spared by the signal
