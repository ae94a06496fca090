"""The gateway's parts, put together and run until a signal comes."""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path

import structlog

from edgealloc.client import Broker, BrokerError, Gateway, Subscription
from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc.system.runtime import stop_signal

from .answers import Answers
from .counts import Counts
from .fixes import FieldPaths, Fixes, Pattern
from .presence import Presence
from .site import Site
from .tickets import TicketFile

log = structlog.get_logger()
_ATTEMPT_S = 2.0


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


async def _connect(parts: Sequence[Gateway | Subscription], stack: contextlib.AsyncExitStack, counts: Counts) -> None:
    """Wait for the broker however long it takes, so that HTTP can answer meanwhile."""
    for part in parts:
        while True:
            try:
                await stack.enter_async_context(part)
                break
            except BrokerError as error:
                counts.complain(f"{error}; trying again")
                await asyncio.sleep(_ATTEMPT_S)
    log.info("online")


async def serve(options: Options) -> None:
    stop, counts, broker = stop_signal(), Counts(), options.broker
    async with contextlib.AsyncExitStack() as stack:
        file = stack.enter_context(contextlib.closing(TicketFile(options.state))) if options.address else None
        client = Gateway(
            options.name,
            broker,
            prefix=options.prefix,
            timeout=_ATTEMPT_S,
            on_error=counts.complain,
            min_move_m=options.min_move_m,
            resume_s=options.idle_s,
        )
        presence = Presence(client, file, options.idle_s, options.most_users, counts)
        stack.callback(presence.save)
        listeners: list[Subscription] = []
        devices = None
        if options.address:
            answers = Answers(options.name, options.prefix, presence)
            listeners.append(assignments := Subscription(answers.filters, answers.hear, broker, timeout=_ATTEMPT_S))
            answers.fetch = assignments.fetch
            site = Site(
                presence, answers, counts, lambda: None not in [s.connected_s for s in listeners], options.ttl_s
            )
            app = site.application(options.token, options.hosts)
            await stack.enter_async_context(listening(app, options.address, "give --serve another port"))
            log.info("serving", address=f"http://{options.address.reachable()}/")
        if options.patterns:
            fixes = Fixes(options.patterns, options.paths, presence, options.idle_s, counts)
            filters = [pattern.filter for pattern in options.patterns]
            listeners.append(devices := Subscription(filters, fixes.hear, broker, timeout=_ATTEMPT_S))
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(presence.run(lambda: (devices.connected_s or 0) if devices else inf)),
                group.create_task(_connect([client, *listeners], stack, counts)),
            ]
            await stop.wait()
            for task in tasks:
                task.cancel()
    log.info("stopped")
