"""One trace, from the first connection to the audit."""

import asyncio
from collections.abc import Sequence

from edgealloc.core.model import Model, ServerSpec
from edgealloc.errors import EdgeallocError
from edgealloc_sim.progress import progress_bar
from edgealloc_sim.traces.trace import TraceEvent

from .player import Pace, Player, Target
from .summary import Figures, figures


def check_trace(events: Sequence[TraceEvent], servers: Sequence[ServerSpec], model: Model) -> None:
    known = {server.id for server in servers}
    for event in events:
        if event.type == "server":
            if event.server not in known:
                raise EdgeallocError(f"at t={event.t} the trace names {event.server}, which is not in the servers file")
            if unknown := set(event.capacity or ()) - set(model.resources):
                raise EdgeallocError(f"at t={event.t} the trace names the unknown resource {min(unknown)}")


def gateways_of(events: Sequence[TraceEvent]) -> list[str | int]:
    return list(dict.fromkeys(event.gateway for event in events if event.type in ("join", "move"))) or ["g1"]


async def replay(
    target: Target,
    events: Sequence[TraceEvent],
    servers: Sequence[ServerSpec],
    model: Model,
    pace: Pace,
    batch: int = 1,
    patience_s: float = 10,
) -> Figures:
    check_trace(events, servers, model)
    async with Player(target, servers, model, batch=batch) as player:
        await player.connect(gateways_of(events), patience_s)
        with progress_bar("replaying", len(events)) as show:
            playing = asyncio.create_task(player.play(events, pace))
            while not playing.done():
                await asyncio.wait([playing], timeout=0.2)
                show(player.events)
            playing.result()
            result = await player.settle(patience_s)
        return figures(player, player.seconds, result)
