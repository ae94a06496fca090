"""The agent's parts, put together and run until a signal comes."""

import asyncio
import contextlib
import signal
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import aiohttp
import structlog

from edgealloc.client import BrokerError, Server
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc.system.runtime import stop_signal

from .checks import Checks
from .meters import Meter
from .site import Site

log = structlog.get_logger()
_ATTEMPT_S = 2.0
# In heartbeats. The client beats after 0.8 to 1 of them, so each beat has a reading of its own.
_CHECK_EVERY, _TIMEOUT = 0.8, 0.6


@dataclass(frozen=True)
class Options:
    """The command's flags, checked."""

    make_server: Callable[..., Server]  # with all the arguments that the flags give
    heartbeat_s: float
    probe: str | None
    meter: Meter | None
    address: Address | None
    token: str | None
    rates: Mapping[str, float]


async def _keep_checking(checks: Checks, server: Server, every_s: float) -> None:
    while True:
        started, healthy = time.monotonic(), checks.healthy
        await checks.run()
        if checks.healthy != healthy:
            await server.update(healthy=checks.healthy)
        await asyncio.sleep(started + every_s - time.monotonic())


async def _connect(server: Server, stack: contextlib.AsyncExitStack) -> None:
    """Wait for the broker however long it takes, so that HTTP can answer meanwhile."""
    while True:
        try:
            await stack.enter_async_context(server)
            log.info("online")
            return
        except BrokerError as error:
            log.warning(f"{error}; trying again")
            await asyncio.sleep(_ATTEMPT_S)


async def serve(options: Options) -> None:
    stop, timeout = stop_signal(), aiohttp.ClientTimeout(_TIMEOUT * options.heartbeat_s)
    async with contextlib.AsyncExitStack() as stack:
        # Each check connects anew, since a service that no longer accepts connections is not well.
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True), timeout=timeout)
        checks = Checks(await stack.enter_async_context(session), options.probe, options.meter)
        await checks.run()  # before its first word, so that a new agent beside a working service moves nobody
        try:
            server = options.make_server(load=lambda: checks.load, healthy=checks.healthy, on_error=log.warning)
        except ValueError as error:
            raise EdgeallocError(str(error)) from None
        if options.address:
            app = Site(server, checks, options.rates).application(options.token)
            await stack.enter_async_context(listening(app, options.address, "give --serve another port"))
        async with asyncio.TaskGroup() as group:
            checking = group.create_task(_keep_checking(checks, server, _CHECK_EVERY * options.heartbeat_s))
            async with contextlib.AsyncExitStack() as online:  # which drains the server as it ends
                connecting = group.create_task(_connect(server, online))
                await stop.wait()
                connecting.cancel()
                for number in (signal.SIGINT, signal.SIGTERM):  # a second one ends it at once
                    signal.signal(number, signal.SIG_DFL)
                log.info("stopping", users=len(server.users))
            checking.cancel()
    log.info("stopped")
