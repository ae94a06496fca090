"""A replay that goes on in rounds, each with something done to the system, and an audit after it."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Awaitable, Callable
from random import Random

from edgealloc.client import Broker
from edgealloc.core.model import Status
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.cities import covered_spots, draw_servers, synthetic_city
from edgealloc_sim.live.listener import read_retained
from edgealloc_sim.live.player import Player, Target
from edgealloc_sim.traces.scenarios import Life, Scenario, events
from edgealloc_sim.traces.trace import TraceEvent

from .sheet import Trial

GATEWAYS = [f"g{i + 1}" for i in range(4)]
_RATE = 500
_ROUND_EVENTS = 250
_COUNTS = ("Lost users", "Ghosts", "Constraint breaks", "Revs going back")


class Ordeal:
    """Keeps traffic going through faults, and audits the result of each."""

    def __init__(self, trial: Trial, broker: Broker, random: Random, patience_s: float = 20) -> None:
        self._trial, self._broker, self._random, self._patience_s = trial, broker, random, patience_s
        logging.getLogger("edgealloc.client").setLevel(logging.ERROR)  # lost connections are the point here
        servers = draw_servers(synthetic_city(), random, 62, 35, PAPER_MODEL)
        self.player = Player(Target(broker), servers, PAPER_MODEL)
        life = Life(Scenario.commute, 400, math.inf, 10, len(GATEWAYS))
        self._life = events(life, servers, covered_spots(synthetic_city(), servers), random)
        self._counts = dict.fromkeys(_COUNTS, 0)

    async def round(self, name: str, fault: Callable[[], Awaitable[object]]) -> None:
        player, random = self.player, self._random
        steps = list(itertools.islice(self._life, _ROUND_EVENTS))
        status: Status = "down" if random.random() < 1 / 3 else "up"
        outage = TraceEvent(0, "server", server=random.choice(list(player.servers)[:6]), status=status)
        steps.insert(random.randrange(len(steps)), outage)

        async def strike() -> None:
            await asyncio.sleep(random.uniform(0, _ROUND_EVENTS / _RATE))
            await fault()

        await asyncio.gather(player.play(steps, lambda number, _: number / _RATE), strike())
        result = await player.settle(self._patience_s)
        # What the devices heard is right. So must be what a device that connects now would hear.
        deadline = time.monotonic() + self._patience_s if result.passed else 0
        while time.monotonic() < deadline:
            result = player.judge(await read_retained(self._broker, player.prefixes))
            if result.passed:
                break
        else:
            name += ", as retained" if deadline else ", as heard"
        found = dict(zip(_COUNTS, (result.lost, result.ghosts, result.broken, player.listener.revs_back), strict=True))
        for kind, cases in found.items():
            self._counts[kind] += len(cases)
            if cases:
                self._trial.fail(f"{self._trial.column}, {name}: {kind.lower()}: {'; '.join(cases[:3])}")
        player.listener.revs_back = []

    def report(self) -> None:
        self._trial.add("Events", self.player.events)
        for kind, count in self._counts.items():
            self._trial.add(kind, count, most=0)
