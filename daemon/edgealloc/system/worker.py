"""A thread for blocking calls, one at a time and in order. Unlike a pool's, it never delays the exit."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """A thread that makes blocking calls in order."""

    def __init__(self, name: str) -> None:
        self._loop = asyncio.get_running_loop()
        self._calls: queue.SimpleQueue[tuple[asyncio.Future[Any], Callable[..., Any], tuple[Any, ...]] | None]
        self._calls = queue.SimpleQueue()
        threading.Thread(target=self._serve, name=name, daemon=True).start()

    def run(self, function: Callable[..., T], *arguments: object) -> "asyncio.Future[T]":
        future = self._loop.create_future()
        self._calls.put((future, function, arguments))
        return future

    def close(self) -> None:
        self._calls.put(None)

    def _serve(self) -> None:
        while call := self._calls.get():
            self._call(*call)
            del call  # a large batch must not stay in memory while the thread idles

    def _call(self, future: "asyncio.Future[Any]", function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        try:
            deliver, outcome = future.set_result, function(*arguments)
        except Exception as error:  # noqa: BLE001 - the awaiting task raises it
            deliver, outcome = future.set_exception, error
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(lambda: future.done() or deliver(outcome))
