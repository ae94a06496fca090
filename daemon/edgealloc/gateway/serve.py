"""The gateway's parts, put together and run until a signal comes."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, starmap
from pathlib import Path
from typing import Any

import structlog

from edgealloc.client import Assignment, Broker, BrokerError, EdgeallocError, SharedGateway, Subscription
from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc.system.runtime import stop_signal, tell_systemd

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
    broker: Broker
    prefix: str
    idle_s: float
    min_move_m: float
    most_users: int
    patterns: Sequence[Pattern]
    paths: FieldPaths
    address: Address | None
    token: str | None
    hosts: Sequence[str]
    state: Path
    ttl_s: int
    declared_pathways: bool
    ticket_key: str | None
    cloud_endpoint: str | None


async def _connect(part: SharedGateway | Subscription, stack: contextlib.AsyncExitStack, counts: Counts) -> None:
    """Wait for the broker however long it takes, so that HTTP can answer meanwhile."""
    while True:
        try:
            await stack.enter_async_context(part)
            return
        except BrokerError as error:
            counts.complain(f"{error}; trying again")
            await asyncio.sleep(_PAUSE_S)


async def _take_over(tickets: Tickets, gateway: SharedGateway, counts: Counts) -> None:
    """Tell the daemon of the users in release 0.3.0's file. It may have released them, if the upgrade took long."""

    async def tell(user: str, place: dict[str, Any]) -> None:
        if await gateway.wake(user) is None:  # it raises for one who has been deleted meanwhile
            await gateway.join(user, **place, if_absent=True)

    while tickets.untold:
        lot = dict(islice(tickets.untold.items(), 1000))
        outcomes = await asyncio.gather(*starmap(tell, lot.items()), return_exceptions=True)
        if any(isinstance(outcome, TimeoutError | EdgeallocError) for outcome in outcomes):
            await asyncio.sleep(_PAUSE_S)
        else:
            with counts.complaining():
                tickets.told(lot)


async def _watch_topics(options: Options, counts: Counts) -> None:
    await asyncio.sleep(min(options.idle_s, _SILENT_S))
    if not counts.fixes:
        filters = ", ".join(pattern.filter for pattern in options.patterns)
        log.warning(
            f"no message has come on {filters} yet; "
            "if devices are sending, let this gateway read that in the broker's access rules"
        )


async def _keep_systemd_told(problem: Callable[[], str | None]) -> None:
    told = ""
    while True:
        if (news := f"STATUS={now}" if (now := problem()) else "STATUS=ready\nREADY=1") != told:
            tell_systemd(told := news)
        await asyncio.sleep(_PAUSE_S)


async def serve(options: Options) -> None:
    stop, counts, files = stop_signal(), Counts(), raise_file_limit()
    async with contextlib.AsyncExitStack() as stack:
        tickets = None
        if options.address:
            tickets = Tickets(options.state, options.ticket_key, options.prefix)
            stack.callback(tickets.close)

        def changed(user: str, assignment: Assignment | None) -> None:
            if tickets and assignment is None:
                with counts.complaining():
                    tickets.stay_ended(user)

        gateway = SharedGateway(
            options.name,
            options.broker,
            prefix=options.prefix,
            timeout=_ATTEMPT_S,
            on_error=counts.complain,
            idle_s=options.idle_s,
            min_move_m=options.min_move_m,
            max_users=options.most_users,
            state=f"{options.state}-users" if tickets else None,
            on_change=changed if tickets and tickets.has_old else None,
        )
        fixes = Fixes(options.patterns, options.paths, gateway, options.idle_s, counts)
        devices = Subscription([p.filter for p in options.patterns], fixes.hear, options.broker, timeout=_ATTEMPT_S)
        connections = await stack.enter_async_context(contextlib.AsyncExitStack())  # they outlast the HTTP

        def problem() -> str | None:
            return "no broker" if options.patterns and devices.connected_s is None else gateway.problem

        async def connect() -> None:
            await _connect(gateway, connections, counts)
            if options.patterns:
                await _connect(devices, connections, counts)
            log.info("online")
            if tickets:
                await _take_over(tickets, gateway, counts)
            if options.patterns:
                await _watch_topics(options, counts)

        if options.address and tickets:
            sockets = Connections(files, counts.complain)
            users = Users(gateway, tickets, options.cloud_endpoint)
            steering = Steering(gateway, tickets, options.ttl_s, declared=options.declared_pathways)
            app = Site(gateway, counts, sockets, problem).application(users, steering, options.token, options.hosts)
            remedy = "give --serve another port"
            await stack.enter_async_context(
                listening(app, options.address, remedy, finish_s=_FINISH_S, on_accept=sockets.accepting)
            )
            log.info("serving", address=f"http://{options.address.reachable()}/", most_connections=sockets.limit)
        async with asyncio.TaskGroup() as group:
            tasks = group.create_task(connect()), group.create_task(_keep_systemd_told(problem))
            await stop.wait()
            for task in tasks:
                task.cancel()
    log.info("stopped")
