"""What an event's cost must not grow with, and what `steady` costs beside `qoeua`; each beside another version."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from random import Random
from statistics import median

from edgealloc.core.model import PAPER_MODEL, Disc, PolicyName, ServerSpec, exact
from edgealloc.files.servers import write_servers
from edgealloc_sim.cities import Spot, offset
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.progress import note

from . import growth_cases
from .driver import driving
from .population import Step
from .sheet import Sheet, Target

_ROWS = {
    "priorities": ("An event among 500 distinct priorities / among 3", Target(3)),
    "drains": ("An event while 10 of 50 servers drain, and all users reach all / before", Target(3)),
    "rooms": ("An event beside 2,000 rooms with a member left out / beside 200", Target(1.5)),
    "servers": ("An event where all users reach all of 200 servers / of 20", Target(3)),
    "large": ("An event on 50 servers of 5,000 seats, with round trips / under qoeua", Target(5)),
    "pause": ("The longest pause when a server with 5,500 rooms is lost (s)", Target(0.1)),
    "records": ("Records stored for a move to the same place", Target(0)),
    "numbered records": ("The same, if the move is numbered", Target(1)),
}
_SPACING_M, _RADIUS_M = 150, 125
_POLICIES: tuple[PolicyName, ...] = ("qoeua", "steady")


def _versions(other: Path | None) -> dict[str, dict[str, str]]:
    """Return the variables that select each version, by what it adds to a column's name."""
    return {"": {}} | ({", other version": {"PYTHONPATH": str(other)}} if other else {})


def in_the_core(sheet: Sheet, policy: PolicyName, other: Path | None, *, quick: bool) -> None:
    for version, variables in _versions(other).items():
        command = [sys.executable, "-P", growth_cases.__file__, policy, *["quick"] * quick]
        done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
        for key, figure in json.loads(done.stdout).items():
            sheet.add(_ROWS[key][0], policy + version, figure, _ROWS[key][1])


class _Walkers:
    """Users on a square of servers, who come and go, or move a few metres."""

    def __init__(self, side: int) -> None:
        self._side_m, self._random, self._numbers = side * _SPACING_M, Random(0), count()
        self._present: list[tuple[str, Spot]] = []

    def joins(self, users: int) -> Iterator[Step]:
        for _ in range(users):
            spot = offset((0, 0), *(self._random.uniform(0, self._side_m) for _ in "ne"))
            self._present.append((f"u{next(self._numbers)}", spot))
            yield self._present[-1]

    def churn(self, events: int) -> Iterator[Step]:
        for _ in range(events // 2):
            yield self._present.pop(self._random.randrange(len(self._present)))[0], None
            yield from self.joins(1)

    def moves(self, events: int) -> Iterator[Step]:
        for user, spot in self._random.choices(self._present, k=events):
            yield user, offset(spot, self._random.gauss(0, 2), self._random.gauss(0, 2))


async def over_a_broker(sheet: Sheet, folder: Path, other: Path | None, *, quick: bool) -> None:
    side, users, events, turns = (8, 500, 300, 1) if quick else (160, 200_000, 5000, 5)
    sites = [offset((0, 0), row * _SPACING_M, column * _SPACING_M) for row in range(side) for column in range(side)]
    servers = [ServerSpec(f"s{n}", (exact(35),) * 4, Disc(*site, _RADIUS_M)) for n, site in enumerate(sites)]
    write_servers(folder / "servers.csv", servers, PAPER_MODEL)
    for number, (version, variables) in enumerate(_versions(other).items()):
        note(f"a large city{version}")
        async with contextlib.AsyncExitStack() as stack:
            broker, sides = stack.enter_context(BrokerProcess("mosquitto", folder / str(number))), []
            await broker.start()
            for policy in _POLICIES:
                flags = "--broker", broker.url, "--servers", folder / "servers.csv", "--policy", policy
                daemon = stack.enter_context(DaemonProcess(folder / f"{policy}{number}", *flags, "--prefix", policy))
                daemon.variables |= variables
                await daemon.start()
                driver, people = await stack.enter_async_context(driving(broker.url, policy, "g")), _Walkers(side)
                await driver.flood(driver.encode(people.joins(users), 100))
                sides.append((driver, people))
            seconds = []
            for _ in range(turns):
                seconds.append([await each.flood(each.encode(crowd.churn(events))) for each, crowd in sides])
                seconds[-1].append(await driver.flood(driver.encode(people.moves(events), 100)))
        name = f"Events/s of {users:,} users who give positions / under qoeua"
        sheet.add(name, f"steady{version}", median(s[0] / s[1] for s in seconds), Target(0.5, at_least=True))
        name = "There, moves of a few metres, 100 a message / qoeua's joins and leaves"
        sheet.add(name, f"steady{version}", median(s[0] / s[2] for s in seconds), Target(1.5, at_least=True))
