"""What goes wrong in each case of the benchmark, and what an oracle would know of it."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from random import Random

from .box import WORKERS
from .cameras import Stay, crowd
from .stacks import BOXES, TARGET, Boxes

USERS, STAY_S = 48, 30.0  # with true figures, about half of them can have the highest level
_RAMP_S, _RUSH_S = 5.0, 2.0
_NEIGHBOUR_EVERY_S, _TICK_S = 0.05, 0.02
MOST_LATENESS_MS = 25  # of this process, beyond which a run says more of the machine than of the balancers


@dataclass(frozen=True)
class Trouble:
    """What is wrong with some boxes from one moment to another, which are shares of the run's length."""

    boxes: range
    start: float
    end: float
    speed: float = 1.0  # 0: the service hangs
    neighbour: float = 0.0  # the share of the workers that another program takes


@dataclass(frozen=True)
class Case:
    """Some troubles, and perhaps a rush."""

    troubles: tuple[Trouble, ...] = ()
    rush: int = 0  # further users, who come all at once

    def stays(self, seconds: float, seed: int) -> list[Stay]:
        random = Random(seed)
        usual = crowd("u", USERS, 0, seconds, STAY_S, min(_RAMP_S, seconds / 4), random)
        return usual + crowd("r", self.rush, 0.3 * seconds, 0.7 * seconds, STAY_S, _RUSH_S, random)


CASES = {
    "true demands": Case(),
    "understated demands": Case((Trouble(range(BOXES), 0, 1, speed=1 / 1.5),)),
    "slow box": Case((Trouble(range(1), 0.2, 0.8, speed=0.5),)),
    "noisy neighbour": Case((Trouble(range(2), 0.15, 0.4, neighbour=0.4), Trouble(range(1, 3), 0.6, 0.85, 1, 0.4))),
    "hung service": Case((Trouble(range(1), 0.2, 0.8, speed=0),)),
    "rush of users": Case(rush=USERS),
}
Tell = Callable[[Mapping[str, float]], None]


async def cause(trouble: Trouble, all_boxes: Boxes, zero: float, seconds: float, tell: Tell | None = None) -> None:
    """`tell` hears what each box can carry at `target_load`, the moment that changes."""
    boxes = [box for number, box in enumerate(all_boxes) if number in trouble.boxes]

    def become(speed: float, neighbour: float) -> None:
        for box in boxes:
            box.speed = speed or 1
            if speed:
                box.awake.set()
            else:
                box.awake.clear()
        if tell:
            tell({box.name: WORKERS * (TARGET - neighbour) * speed for box in boxes})

    await asyncio.sleep(zero + trouble.start * seconds - time.monotonic())
    become(trouble.speed, trouble.neighbour)
    due = time.monotonic()
    while (due := due + _NEIGHBOUR_EVERY_S) < zero + trouble.end * seconds:
        await asyncio.sleep(due - time.monotonic())
        for box in boxes if trouble.neighbour else ():
            box.work(WORKERS * trouble.neighbour * _NEIGHBOUR_EVERY_S)
    become(1, 0)


async def lateness_ms(seconds: float) -> float:
    """Return the 99th percentile of how late this process wakes. On a machine that is too busy, every side fails."""
    end, delays = time.monotonic() + seconds, []
    while (started := time.monotonic()) < end:
        await asyncio.sleep(_TICK_S)
        delays.append(time.monotonic() - started - _TICK_S)
    return 1000 * sorted(delays)[int(0.99 * len(delays))]
