"""One trace, from the first connection to the audit."""

import asyncio
import contextlib
from collections.abc import Sequence

from edgealloc.client import Broker
from edgealloc.core.model import ServerSpec
from edgealloc.settings.schema import Settings
from edgealloc_sim.progress import note, progress_bar
from edgealloc_sim.traces.trace import TraceEvent

from .own_daemon import own_daemon
from .player import Pace, Player, Target, joined_together
from .summary import Figures, Peak, figures


def gateways_of(events: Sequence[TraceEvent]) -> list[str | int]:
    return list(dict.fromkeys(event.gateway for event in events if event.type in ("join", "move"))) or ["g1"]


async def replay(
    target: Target | None,
    events: Sequence[TraceEvent],
    servers: Sequence[ServerSpec],
    settings: Settings,
    pace: Pace,
    batch: int,
    patience_s: float,
) -> Figures:
    """Without a target, play against a daemon started for the purpose."""
    model = settings.model()
    batch = max([batch, *map(joined_together, events)])
    async with contextlib.AsyncExitStack() as stack:
        if target is None:
            daemon, mqtt = await stack.enter_async_context(own_daemon(settings, servers, usual_ports=False))
            target = Target(Broker(f"mqtt://{mqtt}"))
            note(f"Live map: http://{daemon.http}/")
        player = await stack.enter_async_context(Player(target, servers, model, batch=batch, tuning=settings.tuning()))
        await player.connect(gateways_of(events), patience_s)
        if others := len(player.assignments()):
            note(f"{others} users of others are here, and will count as ghosts; --own-daemon avoids that.")
        peak = Peak(player)
        player.on_step = peak.look
        with progress_bar("replaying", len(events)) as show:
            playing = asyncio.create_task(player.play(events, pace))
            while not playing.done():
                await asyncio.wait([playing], timeout=0.2)
                show(player.events)
            playing.result()
            result = await player.settle(patience_s)
        return figures(player, player.seconds, result) | peak.figures()
