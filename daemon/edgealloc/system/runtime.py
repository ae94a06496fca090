"""The process around the program: event loop, signals, logs and the garbage collector."""

import asyncio
import contextlib
import gc
import itertools
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import structlog

T = TypeVar("T")
_LONGEST_COLLECTION_S = 0.01
_WORK_A_COLLECTION_S = 0.25  # of CPU time


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine, on uvloop where there is one."""
    if sys.platform == "win32":
        factory = asyncio.SelectorEventLoop  # paho needs add_reader
    else:
        import uvloop

        factory = uvloop.new_event_loop
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


def stop_signal() -> asyncio.Event:
    """Return an event that SIGINT and SIGTERM set."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        if sys.platform == "win32":
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        else:
            loop.add_signal_handler(number, stop.set)
    return stop


def configure_logs(level: str = "info", form: str = "auto") -> None:
    console = form == "console" or (form == "auto" and sys.stderr.isatty())
    processors: list[Any] = [structlog.processors.add_log_level]
    if console:
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
        )
        processors += [structlog.processors.TimeStamper("%H:%M:%S", utc=False), renderer]
    else:
        processors += [
            structlog.processors.TimeStamper("iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    structlog.configure(
        processors,
        wrapper_class=structlog.make_filtering_bound_logger(getattr(logging, level.upper())),
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )
    # The libraries' own lines take the same form.
    handler = logging.StreamHandler()
    meta = structlog.stdlib.ProcessorFormatter.remove_processors_meta
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processors=[meta, *processors]))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)


def bound_collections() -> None:
    """Keep the garbage collector's pauses short, however many users there are.

    Whatever survives a slow collection is never looked at again. Departed users and servers are still
    freed, since the core leaves no cycle behind.
    """
    started = 0.0

    def watch(phase: str, _: object) -> None:
        nonlocal started
        if phase == "start":
            started = time.thread_time()
        elif time.thread_time() - started > _LONGEST_COLLECTION_S:
            gc.freeze()

    gc.set_threshold(5_000, 5, 5)
    gc.callbacks.append(watch)


async def keep_collecting() -> None:
    """Collect in step with the work done.

    Python collects when objects have grown in number. While as many users leave as come they never do, and the
    new ones would pile up for one long pause.
    """
    for generation in itertools.cycle((1, 1, 1, 2)):
        due = time.process_time() + _WORK_A_COLLECTION_S
        while time.process_time() < due:  # noqa: ASYNC110 (there is no event for CPU time)
            await asyncio.sleep(_WORK_A_COLLECTION_S / 2)
        if gc.isenabled():
            gc.collect(generation)


def collect_garbage() -> None:
    """Free a large state that is no longer used. It can take seconds."""
    gc.unfreeze()
    gc.collect()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Build a large state with no collections."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def hangup_signal() -> asyncio.Event:
    """Return an event that SIGHUP sets."""
    hung_up = asyncio.Event()
    if sys.platform != "win32":
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
    return hung_up


def ignore_hangups() -> None:
    """Until there is something to reload."""
    if sys.platform != "win32":
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


def tell_systemd(news: str) -> None:
    """Send lines such as READY=1, if systemd has started this process and waits for them."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(news.encode(errors="replace"), "\0" + path[1:] if path.startswith("@") else path)


async def keep_systemd_told(problem: Callable[[], str | None], standing_by: Callable[[], bool] = lambda: False) -> None:
    """A standby has done all that it can, so whatever waits for its unit may go on too."""
    told = ""
    while True:
        now = problem()
        if (news := f"STATUS={now or 'ready'}" + "\nREADY=1" * (now is None or standing_by())) != told:
            tell_systemd(told := news)
        await asyncio.sleep(0.25)
