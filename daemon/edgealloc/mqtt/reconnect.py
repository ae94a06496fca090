"""Staying connected: a new link for each attempt, node after node, with backoff and jitter, for ever."""

import asyncio
import hashlib
import itertools
from collections.abc import Awaitable, Callable

from edgealloc.system.host import host

from .broker import Broker
from .limits import find_limit
from .link import Link
from .wire import BrokerClosedError, BrokerError, BrokerRefusedError, Identity

_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2.0


def client_id(role: str, *names: str) -> str:
    """Return the same id for the same names, in a form that every broker takes."""
    return f"edgealloc-{role}-{hashlib.sha256('/'.join(names).encode()).hexdigest()[:16]}"


async def stay_connected(
    broker: Broker,
    identity: Identity,
    session: Callable[[Link], Awaitable[None]],
    on_failure: Callable[[BrokerError], None],
    *,
    probe: tuple[str, bytes] | None = None,
) -> None:
    """Call `session` with each new link, which it opens, until it returns or `on_failure` raises.

    With `probe`, a message that does no harm, a broker that keeps dropping the connection is asked why.
    """
    pause, here = _FIRST_PAUSE_S, host()
    for node in itertools.cycle(broker._nodes):
        started = here.monotonic()
        try:
            await session(Link(broker, node, identity))
        except BrokerError as error:
            lasted = here.monotonic() - started > _LONGEST_PAUSE_S
            hung_up = isinstance(error, BrokerRefusedError | BrokerClosedError)
            limit = await find_limit(broker, node, *probe) if probe and hung_up and not lasted else None
            on_failure(limit or error)
        else:
            return
        pause = _FIRST_PAUSE_S if lasted else min(pause * 1.6, _LONGEST_PAUSE_S)
        await asyncio.sleep(pause * here.random.uniform(0.5, 1))


async def once(broker: Broker, identity: Identity, session: Callable[[Link], Awaitable[None]]) -> None:
    """Run a session on the first node that lets it finish."""
    failures = itertools.count(1)

    def give_up_after_all(error: BrokerError) -> None:
        if next(failures) == len(broker._nodes):
            raise error

    await stay_connected(broker, identity, session, give_up_after_all)
