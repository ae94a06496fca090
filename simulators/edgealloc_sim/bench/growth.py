"""What an event's cost must not grow with, and what `steady` costs beside `qoeua`; each beside another version."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from edgealloc.core.model import Disc, ServerSpec, exact
from edgealloc_sim.cities import Spot, offset

from . import growth_cases
from .population import Population, Step
from .rig import Rig
from .sheet import Trial

_ROWS = {  # each with the most that it should be
    "priorities": ("An event among 500 distinct priorities / among 3", 3),
    "drains": ("An event while 10 of 50 servers drain, and all users reach all / before", 3),
    "rooms": ("An event beside 2,000 rooms with a member left out / beside 200", 1.5),
    "servers": ("An event where all users reach all of 200 servers / of 20", 3),
    "large": ("An event on 50 servers of 5,000 seats, with round trips / under qoeua", 5),
    "pause": ("The longest pause when a server with 5,500 rooms is lost (s)", 0.1),
    "records": ("Records stored for a move to the same place", 0),
    "numbered records": ("The same, if the move is numbered", 1),
}
_SPACING_M, _RADIUS_M = 150, 125


def in_the_core(trial: Trial, version: Path | None) -> None:
    command = [sys.executable, "-P", growth_cases.__file__, trial.policy, *["quick"] * trial.quick]
    variables = os.environ | ({"PYTHONPATH": str(version)} if version else {})
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True)
    for key, figure in json.loads(done.stdout).items():
        trial.add(_ROWS[key][0], figure, most=_ROWS[key][1])


class _Walkers(Population):
    """Users on a square of servers, who also move a few metres."""

    def __init__(self, users: int, side: int) -> None:
        super().__init__(users, 1)
        self._side_m, self._spots = side * _SPACING_M, list[Spot]()

    def spot(self) -> Spot:
        self._spots.append(offset((0, 0), *(self._random.uniform(0, self._side_m) for _ in "ne")))
        return self._spots[-1]

    def moves(self, events: int) -> Iterator[Step]:
        for number in self._random.choices(self._present, k=events):
            yield self._id(number), offset(self._spots[number - 1], self._random.gauss(0, 2), self._random.gauss(0, 2))


async def over_a_broker(trial: Trial, rig: Rig, version: Path | None) -> None:
    side, users, events, turns = (8, 500, 300, 1) if trial.quick else (160, 200_000, 5000, 5)
    sites = [offset((0, 0), row * _SPACING_M, column * _SPACING_M) for row in range(side) for column in range(side)]
    servers = [ServerSpec(f"s{n}", (exact(35),) * 4, Disc(*site, _RADIUS_M)) for n, site in enumerate(sites)]
    await rig.broker()
    for policy in ("qoeua", "steady"):
        await rig.daemon("--policy", policy, "--prefix", policy, servers=servers, version=version).start()
    qoeua = await rig.fill("qoeua", _Walkers(users, side))
    steady, ratios = await rig.fill("steady", walkers := _Walkers(users, side)), []
    for _ in range(turns):
        base, churn = await qoeua.rate(events), await steady.rate(events)
        moves = events / await steady.driver.flood(steady.driver.encode(walkers.moves(events), 100))
        ratios.append((churn / base, moves / base))
    of_churn, of_moves = map(median, zip(*ratios, strict=True))
    trial.add(f"Events/s of {users:,} users who give positions / under qoeua", of_churn, least=0.5)
    trial.add("There, moves of a few metres, 100 a message / qoeua's joins and leaves", of_moves, least=1.5)
