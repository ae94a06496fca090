"""Processes inside one event loop, each with its own host. One can be frozen, or die between any two steps."""

import asyncio
import contextvars
from collections.abc import Callable, Coroutine
from random import Random
from typing import Any, TypeVar

import async_solipsism  # type: ignore[import-untyped]

from edgealloc.system.host import HOST, Host

T = TypeVar("T")
EPOCH, DISK_S = 1_800_000_000.0, 0.002
CURRENT: contextvars.ContextVar["Process | None"] = contextvars.ContextVar("process", default=None)


class Loop(async_solipsism.EventLoop):  # type: ignore[misc]
    """Time passes only when nothing is left to do. Every callback of a process goes through its gate."""

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Any = None) -> Any:
        return super().call_soon(*_gated(callback, args, context), context=context)

    def call_at(self, when: float, callback: Callable[..., object], *args: Any, context: Any = None) -> Any:
        when = max(when, self.time() + 2e-6)  # or a wait for a rounding error's worth of time would never end
        return super().call_at(when, *_gated(callback, args, context), context=context)


def _gated(callback: Callable[..., object], args: tuple[Any, ...], context: Any) -> tuple[Any, ...]:
    process = CURRENT.get() if context is None else context.get(CURRENT)
    return (callback, *args) if process is None else (process.gate, callback, args, context)


class Process:
    """One simulated process, with its own clock and randomness."""

    def __init__(self, name: str, random: Random, *, slice_size: int = 100) -> None:
        self.name, self.random = name, Random(random.getrandbits(64))
        self.loop = asyncio.get_running_loop()
        self.dead = False
        self.frozen = False
        self.clock_error = 0.0
        self.disk_s = DISK_S  # how long a commit takes
        self.fuse: int | None = None  # steps until it dies
        self.on_death: list[Callable[[], None]] = []
        self.task: asyncio.Task[None] | None = None
        self._held: list[tuple[Callable[..., object], tuple[Any, ...], Any]] = []
        self._work = 0.0
        self.context = contextvars.Context()
        self.context.run(CURRENT.set, self)
        host = Host(self.loop.time, self._wall, self._stopwatch, self.random, lambda _: _Worker(self), slice_size)
        self.context.run(HOST.set, host)

    def _wall(self) -> float:
        return EPOCH + self.loop.time() + self.clock_error

    def _stopwatch(self) -> float:
        self._work += 0.003
        return self._work

    def start(self, main: Coroutine[Any, Any, None]) -> None:
        self.task = self.loop.create_task(main, context=self.context.copy())

    def call(self, function: Callable[..., object], *arguments: object) -> None:
        """Call it from outside, as if this process did."""
        self.context.copy().run(function, *arguments)

    @property
    def running(self) -> bool:
        return not self.dead and self.task is not None and not self.task.done()

    def gate(self, callback: Callable[..., object], args: tuple[Any, ...], context: Any) -> None:
        if self.frozen:
            self._held.append((callback, args, contextvars.copy_context() if context is None else context))
        else:
            callback(*args)

    def thaw(self) -> None:
        self.frozen, held, self._held = False, self._held, []
        for callback, args, context in held:
            self.loop.call_soon(callback, *args, context=context)

    def step(self) -> bool:
        """Count something that the outside would see. Return whether the process lives to do it."""
        if self.fuse is not None and not self.dead:
            self.fuse -= 1
            if self.fuse < 0:
                self.kill()
        return not self.dead

    def kill(self) -> None:
        """As kill -9: what its code still does while it unwinds reaches nobody."""
        if not self.dead:
            self.dead = True
            for sever in self.on_death:
                contextvars.Context().run(sever)
            self.thaw()
            if self.task is not None:
                self.task.cancel()


class _Worker:
    """Stands for a thread: runs blocking calls in turn, each after a delay."""

    def __init__(self, process: Process) -> None:
        self._process, self._free_at = process, 0.0

    def run(self, function: Callable[..., T], *arguments: object) -> "asyncio.Future[T]":
        process = self._process
        future: asyncio.Future[T] = process.loop.create_future()

        def call() -> None:
            try:
                result = function(*arguments)
            except Exception as error:  # noqa: BLE001 - the awaiting task raises it
                if not future.done():
                    future.set_exception(error)
            else:
                if not future.done():
                    future.set_result(result)

        slow = getattr(function, "__name__", "") == "commit"
        self._free_at = max(self._free_at, process.loop.time()) + (process.disk_s if slow else 0.001)
        process.loop.call_at(self._free_at, call)
        return future

    def close(self) -> None:
        """It has no thread to end."""
