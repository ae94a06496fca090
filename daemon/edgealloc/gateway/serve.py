"""The gateway's parts, put together and run until a signal comes."""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import structlog

from edgealloc.client import Broker, BrokerError, SharedGateway, Subscription
from edgealloc.settings.schema import Settings
from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc.system.runtime import keep_systemd_told, stop_signal

from .connections import Connections, raise_file_limit
from .counts import Counts
from .fixes import FieldPaths, Fixes, Pattern
from .site import Site
from .steering import Steering
from .tickets import Tickets
from .users import Users

log = structlog.get_logger()
_ATTEMPT_S, _PAUSE_S = 2.0, 0.5
_FINISH_S = 2.5  # for the requests under way at a stop; none waits longer for the daemon
_SILENT_S = 60.0


@dataclass(frozen=True)
class Options:
    """The command's flags, checked."""

    name: str
    idle_s: float
    min_move_m: float
    most_users: int
    patterns: Sequence[Pattern]
    paths: FieldPaths
    address: Address | None
    state: Path
    ttl_s: int
    declared_pathways: bool


async def _connect(part: SharedGateway | Subscription, stack: contextlib.AsyncExitStack, counts: Counts) -> None:
    """Wait for the broker however long it takes, so that HTTP can answer meanwhile."""
    while True:
        try:
            await stack.enter_async_context(part)
            return
        except BrokerError as error:
            counts.complain(f"{error}; trying again")
            await asyncio.sleep(_PAUSE_S)


async def _watch_topics(options: Options, counts: Counts) -> None:
    await asyncio.sleep(min(options.idle_s, _SILENT_S))
    if not counts.fixes:
        filters = ", ".join(pattern.filter for pattern in options.patterns)
        log.warning(
            f"no message has come on {filters} yet; "
            "if devices are sending, let this gateway read that in the broker's access rules"
        )


async def serve(options: Options, settings: Settings, broker: Broker) -> None:
    stop, counts, files = stop_signal(), Counts(), raise_file_limit()
    async with contextlib.AsyncExitStack() as stack:
        key = settings.ticket_key.text if settings.ticket_key else None
        tickets = Tickets(options.state, key, settings.prefix) if options.address else None
        gateway = SharedGateway(
            options.name,
            broker,
            prefix=settings.prefix,
            timeout=_ATTEMPT_S,
            on_error=counts.complain,
            idle_s=options.idle_s,
            min_move_m=options.min_move_m,
            max_users=options.most_users,
            state=options.state if tickets else None,
        )
        fixes = Fixes(options.patterns, options.paths, gateway, options.idle_s, counts)
        devices = Subscription([p.filter for p in options.patterns], fixes.hear, broker, timeout=_ATTEMPT_S)
        connections = await stack.enter_async_context(contextlib.AsyncExitStack())  # they outlast the HTTP

        def problem() -> str | None:
            return "no broker" if options.patterns and devices.connected_s is None else gateway.status()["problem"]

        async def connect() -> None:
            await _connect(gateway, connections, counts)
            if options.patterns:
                await _connect(devices, connections, counts)
            log.info("online")
            if options.patterns:
                await _watch_topics(options, counts)

        if options.address and tickets:
            sockets = Connections(files, counts.complain)
            users = Users(gateway, tickets, settings.cloud_endpoint)
            steering = Steering(gateway, tickets, options.ttl_s, declared=options.declared_pathways)
            app = Site(gateway, counts, sockets, problem).application(users, steering, settings)
            remedy = "give --serve another port"
            await stack.enter_async_context(
                listening(app, options.address, remedy, finish_s=_FINISH_S, on_accept=sockets.accepting)
            )
            log.info("serving", address=f"http://{options.address.reachable()}/", most_connections=sockets.limit)
        async with asyncio.TaskGroup() as group:
            tasks = group.create_task(connect()), group.create_task(keep_systemd_told(problem))
            await stop.wait()
            for task in tasks:
                task.cancel()
    log.info("stopped")
