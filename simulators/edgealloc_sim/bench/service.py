"""A running service behind each kind of balancer. All get the same cameras, each on its own boxes."""

import asyncio
import time
from collections.abc import Iterable, Sequence
from itertools import pairwise
from random import Random

from edgealloc_sim.lab.process import until
from edgealloc_sim.service.box import WORKERS
from edgealloc_sim.service.cameras import Cameras, Figures, crowd, figures
from edgealloc_sim.service.cases import CASES, MOST_LATENESS_MS, STAY_S, USERS, Case, cause, lateness_ms
from edgealloc_sim.service.stacks import TARGET, Edgealloc, level_qoe, open_yard

from . import route
from .sheet import Sheet, Target

PACE = 8  # times as fast as the default beats, holds and grace times
SECONDS = 80.0
HIGHEST, FIXED, ADAPTIVE = "least_conn, highest level", "least_conn, best fixed level", "least_conn, boxes adapt"
STATED, MEASURED, ORACLE = "edgealloc, stated", "edgealloc, measured", "oracle"
CHARTED = {HIGHEST: "#c4c4c4", FIXED: "#8a8a8a", ADAPTIVE: "#e69f00", MEASURED: "#0072b2"}
PARTS = (*CASES, "two services", "empty a hung box", "route")
_MEDIUM = "least_conn, medium level"  # the lowest is not run, since all of its QoE would be less than this one delivers
_PLAIN = {HIGHEST: "high", _MEDIUM: "medium", ADAPTIVE: "low"}  # with the level that nginx asks for
_OWN_LIMITS_S = (0.16, 0.35)  # tuned for QoE: a frame gets the best level at which it is still in time


async def _run(sides: Sequence[str], case: Case, seconds: float, seed: int) -> tuple[dict[str, Figures], float]:
    async with open_yard() as yard:
        boxes = {name: await yard.boxes() for name in sides}
        for box in boxes.get(ADAPTIVE, ()):
            box.own_limits_s = _OWN_LIMITS_S
        cameras = {name: Cameras(await yard.least_conn(boxes[name], _PLAIN[name])) for name in sides if name in _PLAIN}
        services = {
            name: await yard.edgealloc(boxes[name], measured=name == MEASURED, pace=PACE)
            for name in sides
            if name not in _PLAIN
        }
        cameras |= {name: Cameras(service.port) for name, service in services.items()}
        stays, zero = case.stays(seconds, seed), time.monotonic() + 0.2
        async with asyncio.TaskGroup() as group:
            for name in boxes:
                group.create_task(cameras[name].play(stays, zero))
                for trouble in case.troubles:
                    tell = services[name].tell if name == ORACLE else None
                    group.create_task(cause(trouble, boxes[name], zero, seconds, tell))
            late_ms = await lateness_ms(seconds)
    return {name: figures(each.answers, level_qoe()) for name, each in cameras.items()}, late_ms


async def compare(sheet: Sheet, name: str, seconds: float, seed: int) -> None:
    # A rush doubles the requests, which two cores cannot make for all sides at once.
    with_edgealloc = [STATED, MEASURED, ORACLE]
    rounds = ([*_PLAIN], with_edgealloc) if CASES[name].rush else ([*_PLAIN, *with_edgealloc],)
    runs = [await _run(sides, CASES[name], seconds, seed) for sides in rounds]
    results, late_ms = {side: got for run, _ in runs for side, got in run.items()}, max(late for _, late in runs)
    results = {HIGHEST: results[HIGHEST], FIXED: max(results[HIGHEST], results.pop(_MEDIUM))} | results
    sheet.add(f"{name}: the machine's own delay, p99 (ms)", MEASURED, late_ms, Target(MOST_LATENESS_MS))
    for column, got in results.items():
        sheet.add(f"{name}: delivered QoE", column, got.qoe)
        sheet.add(f"{name}: p95 (ms)", column, got.p95_ms)
        sheet.add(f"{name}: failed (%)", column, 100 * got.failed)
        sheet.add(f"{name}: in the cloud (%)", column, 100 * got.cloud)
        sheet.add(f"{name}: changes a stay", column, got.changes)
        sheet.add(f"{name}: changes of level a stay", column, got.level_changes)
    ours, oracle = results[MEASURED], results[ORACLE]
    sheet.add(f"{name}: QoE / the oracle's", MEASURED, ours.qoe / oracle.qoe, Target(0.95, at_least=True))
    if not CASES[name].troubles:
        sheet.add(
            f"{name}: QoE / that without measured load",
            MEASURED,
            ours.qoe / results[STATED].qoe,
            Target(0.99, at_least=True),
        )
    if oracle.changes:
        sheet.add(f"{name}: changes / the oracle's", MEASURED, ours.changes / oracle.changes, Target(1.5))


async def share_boxes(sheet: Sheet, seconds: float, seed: int) -> None:
    """A second service comes to boxes that a first has filled. The oracle gives each of the two half of every box."""
    async with open_yard() as yard:
        pairs: dict[str, list[Edgealloc]] = {}
        for name in (MEASURED, ORACLE):
            boxes = await yard.boxes()
            pairs[name] = [await yard.edgealloc(boxes, measured=name == MEASURED, pace=PACE) for _ in range(2)]
        for service in pairs[ORACLE]:
            await service.tell({box.name: TARGET * WORKERS / 2 for box in boxes})
        random, settled = Random(seed), seconds / 2
        crowds = [crowd("u", USERS, start * seconds, seconds, STAY_S, seconds / 8, random) for start in (0, 0.2)]
        cameras = {service: Cameras(service.port) for pair in pairs.values() for service in pair}
        shares: list[list[list[float]]] = []  # by moment, service and box
        zero = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for pair in pairs.values():
                for service, stays in zip(pair, crowds, strict=True):
                    group.create_task(cameras[service].play(stays, zero))
            await asyncio.sleep(settled)
            while time.monotonic() < zero + seconds - 1:
                shares.append(
                    [[s["usable_share"] for s in (await each.servers()).values()] for each in pairs[MEASURED]]
                )
                await asyncio.sleep(1 / PACE)
    for number, which in enumerate(("first", "second")):
        title = f"two services, the {which}"
        for name, pair in pairs.items():
            got = figures([answer for answer in cameras[pair[number]].answers if answer.sent >= settled], level_qoe())
            sheet.add(f"{title}: delivered QoE", name, got.qoe)
            sheet.add(f"{title}: failed (%)", name, 100 * got.failed)
            sheet.add(f"{title}: changes a stay", name, got.changes)
        courses = list(zip(*(moment[number] for moment in shares), strict=True))
        sheet.add(f"{title}: mean usable share", MEASURED, sum(map(sum, courses)) / len(courses) / len(shares))
        steps = sum(a != b for course in courses for a, b in pairwise(course))
        sheet.add(f"{title}: changes of a box's share", MEASURED, steps / len(courses))


async def hang(sheet: Sheet, pace: float) -> None:
    """With a pace of 1, every time is the default one."""
    async with open_yard() as yard:
        service = await yard.edgealloc(boxes := await yard.boxes(), measured=True, pace=pace)
        box, stays = next(iter(boxes)), crowd("u", USERS // 3, 0, 600, 1e6, 1, Random(0))
        filming = asyncio.create_task(Cameras(service.port).play(stays, time.monotonic()))

        async def is_empty() -> bool:
            await asyncio.sleep(0.1)
            return not (await service.servers())[box.name]["users"]

        try:
            await asyncio.sleep(2)
            if await is_empty():
                sheet.failures.append("the box that was to hang had no users")
            box.awake.clear()
            hung = time.monotonic()
            await until(is_empty, "the hung box to be emptied", 120)
            sheet.add(
                f"hung service at {pace:g} times the default pace: emptied after (s)",
                MEASURED,
                time.monotonic() - hung,
                Target(30 / pace),
            )
        finally:
            filming.cancel()


async def measure(sheet: Sheet, cases: Iterable[str], seed: int, *, quick: bool) -> None:
    seconds = 6.0 if quick else SECONDS
    for name in cases:
        if name in CASES:
            await compare(sheet, name, seconds, seed)
        elif name == "route":
            await route.measure(sheet, quick=quick)
        elif name == "two services":
            await share_boxes(sheet, seconds, seed)
        else:
            await hang(sheet, PACE if quick else 1)
