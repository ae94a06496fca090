"""The README's example: the same cameras and troubles behind nginx alone, and behind nginx with edgealloc."""

import asyncio
import time

from edgealloc.cli.common import console
from edgealloc.system.runtime import stop_signal

from .cameras import DEADLINE_S, Cameras, figures
from .cases import MOST_LATENESS_MS, USERS, Case, Trouble, cause, lateness_ms
from .stacks import BOXES, Yard, level_qoe

_PACE, _LINE_S = 8, 3.0
_STORY = {
    "box1 runs at half speed": Trouble(range(1), 0.1, 0.55, speed=0.5),
    "the service on box2 hangs": Trouble(range(1, 2), 0.7, 0.95, speed=0),
}


async def example(seconds: float) -> None:
    stop, qoe = stop_signal(), level_qoe()
    async with Yard() as yard:
        ours, theirs = await yard.boxes(), await yard.boxes()
        service = await yard.edgealloc(ours, measured=True, pace=_PACE)
        sides = {"nginx alone": Cameras(await yard.least_conn(theirs, "high")), "with edgealloc": Cameras(service.port)}
        console.print(
            f"{USERS} cameras send frames to {BOXES} boxes, which model their work. A frame counts if a box answers it "
            f"in {DEADLINE_S} s.\nnginx alone is least_conn at the highest level. "
            f"edgealloc's times are {_PACE} times as fast as by default.\n"
            f"The servers:   http://{service.daemon.http}/\n"
            f"Be a camera:   curl -H 'X-User: me' -d frame http://127.0.0.1:{service.port}/frame\n"
        )
        stays, zero = Case().stays(seconds, 0), time.monotonic()
        work = [cameras.play(stays, zero) for cameras in sides.values()]
        work += [cause(trouble, boxes, zero, seconds) for trouble in _STORY.values() for boxes in (ours, theirs)]
        tasks, told = list(map(asyncio.create_task, work)), dict.fromkeys(sides, 0)
        stopping, lateness = asyncio.create_task(stop.wait()), asyncio.create_task(lateness_ms(seconds - 0.5))
        console.print(f"{'':8}{'QoE, nginx alone':18}{'with edgealloc':16}usable share of each box")
        while time.monotonic() < zero + seconds and not (await asyncio.wait([stopping], timeout=_LINE_S))[0]:
            now, cells = time.monotonic() - zero, []
            for name, cameras in sides.items():
                new, told[name] = cameras.answers[told[name] :], len(cameras.answers)
                cells.append(f"{figures(new, qoe).qoe:.2f}" if new else "-")
            servers = (await service.servers()).values()
            shares = " ".join(f"{s['usable_share']:4.0%}" if s["healthy"] else "down" for s in servers)
            news = "".join(text for text, trouble in _STORY.items() if trouble.start < now / seconds < trouble.end)
            console.print(f"{now:4.0f} s  {cells[0]:18}{cells[1]:16}{shares}   {news}".rstrip())
        too_busy = lateness.done() and lateness.result() > MOST_LATENESS_MS
        for task in (*tasks, stopping, lateness):
            task.cancel()
        await asyncio.wait(tasks)
    console.print()
    for name, got in ((name, figures(cameras.answers, qoe)) for name, cameras in sides.items() if cameras.answers):
        console.print(
            f"{name:16}QoE {got.qoe:.2f}, {got.failed:.1%} late or refused, {got.cloud:.1%} in the cloud, "
            f"{got.level_changes:.1f} changes of quality a stay"
        )
    if too_busy:
        console.print("This machine was too busy to keep time, which makes frames late on both sides.")
