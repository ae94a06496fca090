"""The clients: cameras that come, go, and send frames at their own pace, whatever the answers take."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from random import Random
from typing import NamedTuple

import msgspec

from edgealloc_sim.lab.plain_http import PlainHttp

FRAME_EVERY_S = 0.5
DEADLINE_S = 0.5
_GIVE_UP_S = 2.0
_FRAME = b"f" * 200


class Stay(NamedTuple):
    """One camera's visit, in seconds from the start."""

    user: str
    start: float
    end: float


class Answer(NamedTuple):
    """What came of one frame. Without a server it was refused, or never answered."""

    user: str
    sent: float
    took_s: float
    server: str | None = None
    level: str | None = None  # None also from the cloud

    @property
    def in_time(self) -> bool:
        return self.server is not None and self.took_s <= DEADLINE_S


def crowd(name: str, users: int, start: float, end: float, stay_s: float, ramp_s: float, random: Random) -> list[Stay]:
    """So many come within `ramp_s`. Each stays for `stay_s` on average, and is followed by another."""
    stays = list[Stay]()
    for _ in range(users):
        now = start + random.uniform(0, ramp_s)
        while now < end:
            stays.append(Stay(f"{name}{len(stays)}", now, min(now + stay_s * random.gammavariate(2, 0.5), end)))
            now = stays[-1].end + random.uniform(0, stay_s / 10)
    return stays


class Cameras(PlainHttp):
    """Sends frames to one proxy, and keeps what came of them."""

    def __init__(self, port: int) -> None:
        super().__init__(port)
        self.answers: list[Answer] = []

    async def play(self, stays: Iterable[Stay], zero: float) -> None:
        """`zero` is the start, on the monotonic clock."""

        async def film(stay: Stay) -> None:
            due, random = stay.start, Random(stay.user)
            while due < stay.end:
                await asyncio.sleep(zero + due - time.monotonic())
                group.create_task(self.send(stay.user, due))
                due += FRAME_EVERY_S * random.uniform(0.9, 1.1)

        with contextlib.closing(self):
            async with asyncio.TaskGroup() as group:
                for stay in stays:
                    group.create_task(film(stay))

    async def send(self, user: str, sent: float) -> None:
        started, said = time.monotonic(), dict[str, str]()
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            async with asyncio.timeout(_GIVE_UP_S):
                status, body = await self.ask("POST /frame", _FRAME, f"X-User: {user}\r\n")
            said = msgspec.json.decode(body) if status == 200 else {}
        level = None if said.get("server") == "cloud" else said.get("level")
        self.answers.append(Answer(user, sent, time.monotonic() - started, said.get("server"), level))


class Figures(NamedTuple):
    """What the cameras got."""

    qoe: float  # the mean over all frames, where a late one, a refused one and one in the cloud count as 0
    p95_ms: float
    failed: float  # the share that was late or refused
    cloud: float
    changes: float  # a stay, of the server or the level that answers
    level_changes: float


def figures(answers: Sequence[Answer], qoe: Mapping[str, float]) -> Figures:
    stays, count = defaultdict[str, list[Answer]](list), len(answers)
    for answer in sorted(answers):
        stays[answer.user].append(answer)
    steps = [pair for stay in stays.values() for pair in pairwise(answer for answer in stay if answer.server)]
    return Figures(
        sum(qoe[answer.level] for answer in answers if answer.in_time and answer.level) / count,
        1000 * sorted(answer.took_s for answer in answers)[int(0.95 * count)],
        sum(not answer.in_time for answer in answers) / count,
        sum(answer.in_time and answer.server == "cloud" for answer in answers) / count,
        sum((a.server, a.level) != (b.server, b.level) for a, b in steps) / len(stays),
        sum(a.level != b.level for a, b in steps) / len(stays),
    )
