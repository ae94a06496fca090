"""A running service behind each kind of balancer. All get the same cameras, each on its own boxes."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import closing
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from random import Random
from statistics import median

from edgealloc.system import runtime
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.lab.process import until
from edgealloc_sim.service.box import WORKERS
from edgealloc_sim.service.cameras import Cameras, Figures, crowd, figures
from edgealloc_sim.service.cases import CASES, MOST_LATENESS_MS, STAY_S, USERS, Case, cause, lateness_ms
from edgealloc_sim.service.stacks import TARGET, Edgealloc, Yard, level_qoe

from .gateway import add_rate, ask_all
from .sheet import Trial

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
    async with Yard() as yard:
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


def _add_figures(trial: Trial, title: str, got: Figures) -> None:
    trial.add(f"{title}: delivered QoE", got.qoe)
    trial.add(f"{title}: p95 (ms)", got.p95_ms)
    trial.add(f"{title}: failed (%)", 100 * got.failed)
    trial.add(f"{title}: in the cloud (%)", 100 * got.cloud)
    trial.add(f"{title}: changes a stay", got.changes)
    trial.add(f"{title}: changes of level a stay", got.level_changes)


async def compare(trial: Trial, name: str, seconds: float, seed: int) -> None:
    # A rush doubles the requests, which two cores cannot make for all sides at once.
    with_edgealloc = [STATED, MEASURED, ORACLE]
    rounds = ([*_PLAIN], with_edgealloc) if CASES[name].rush else ([*_PLAIN, *with_edgealloc],)
    runs = [await _run(sides, CASES[name], seconds, seed) for sides in rounds]
    results, late_ms = {side: got for run, _ in runs for side, got in run.items()}, max(late for _, late in runs)
    results = {HIGHEST: results[HIGHEST], FIXED: max(results[HIGHEST], results.pop(_MEDIUM))} | results
    trial.add(f"{name}: the machine's own delay, p99 (ms)", late_ms, most=MOST_LATENESS_MS)
    for column, got in results.items():
        _add_figures(trial.under(column), name, got)
    ours, oracle = results[MEASURED], results[ORACLE]
    trial.add(f"{name}: QoE / the oracle's", ours.qoe / oracle.qoe, least=0.95)
    if not CASES[name].troubles:
        trial.add(f"{name}: QoE / that without measured load", ours.qoe / results[STATED].qoe, least=0.99)
    if oracle.changes:
        trial.add(f"{name}: changes / the oracle's", ours.changes / oracle.changes, most=1.5)


async def share_boxes(trial: Trial, seconds: float, seed: int) -> None:
    """A second service comes to boxes that a first has filled. The oracle gives each of the two half of every box."""
    async with Yard() as yard:
        pairs: dict[str, list[Edgealloc]] = {}
        for name in (MEASURED, ORACLE):
            boxes = await yard.boxes()
            pairs[name] = [await yard.edgealloc(boxes, measured=name == MEASURED, pace=PACE) for _ in range(2)]
        for service in pairs[ORACLE]:
            service.tell({box.name: TARGET * WORKERS / 2 for box in boxes})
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
                lists = [await service.servers() for service in pairs[MEASURED]]
                shares.append([[server["usable_share"] for server in each.values()] for each in lists])
                await asyncio.sleep(1 / PACE)
    for number, which in enumerate(("first", "second")):
        title = f"two services, the {which}"
        for name, pair in pairs.items():
            got = figures([answer for answer in cameras[pair[number]].answers if answer.sent >= settled], level_qoe())
            _add_figures(trial.under(name), title, got)
        courses = list(zip(*(moment[number] for moment in shares), strict=True))
        trial.add(f"{title}: mean usable share", sum(map(sum, courses)) / len(courses) / len(shares))
        steps = sum(a != b for course in courses for a, b in pairwise(course))
        trial.add(f"{title}: changes of a box's share", steps / len(courses))


async def hang(trial: Trial) -> None:
    pace = PACE if trial.quick else 1  # at 1, every time is the default one
    async with Yard() as yard:
        service = await yard.edgealloc(boxes := await yard.boxes(), measured=True, pace=pace)
        box, stays = next(iter(boxes)), crowd("u", USERS // 3, 0, 600, 1e6, 1, Random(0))
        yard.callback(asyncio.create_task(Cameras(service.port).play(stays, time.monotonic())).cancel)

        async def is_empty() -> bool:
            await asyncio.sleep(0.1)
            return not (await service.servers())[box.name]["users"]

        await asyncio.sleep(2)
        if await is_empty():
            trial.fail("the box that was to hang had no users")
        box.awake.clear()
        name, hung = f"hung service at {pace:g} times the default pace: emptied after (s)", time.monotonic()
        await until(is_empty, "the hung box to be emptied", 120)
        trial.add(name, time.monotonic() - hung, most=30 / pace)


async def route(trial: Trial) -> None:
    """What asking the gateway costs a proxy."""
    users, count = 1000, 2_000 if trial.quick else 100_000
    async with Yard() as yard:
        for box in (boxes := await yard.boxes()):
            box.speed = float("inf")
        service = await yard.edgealloc(boxes, measured=False, pace=1, idle_s=120)
        service.tell({box.name: users for box in boxes})
        await service.link.flush()
        asks = [(f"GET /route/u{number % users}", b"") for number in range(count)]
        await ask_all(service.gateway, iter(asks[:users]))
        await add_rate(trial, "/route: requests", count, 5000, service.gateway, ask_all(service.gateway, iter(asks)))

        # One request at a time, in turn through the shipped configuration and through a plain balancer.
        sides = [yard.enter_context(closing(Cameras(p))) for p in (service.port, await yard.least_conn(boxes, "high"))]
        for number in range(count // 20):
            for side in sides:
                await side.send(f"u{number % users}", 0)
    if not all(answer.level for side in sides for answer in side.answers):
        trial.fail("a request did not reach a box")
    routed, plain = (1000 * median(answer.took_s for answer in side.answers) for side in sides)
    trial.add("/route: median through nginx without it (ms)", plain)
    trial.add("/route: added to the median (ms)", routed - plain, most=1)


def measure(trial: Trial, cases: Sequence[str], chart: Path | None, seed: int) -> None:
    """`cases` are first words of the parts' names."""
    trial, seconds, words = trial.under(MEASURED), 6.0 if trial.quick else SECONDS, [p.split()[0] for p in PARTS]
    if unknown := set(cases) - set(words):
        raise EdgeallocError(f"--case: {min(unknown)} is not one of {', '.join(words)}")
    if chart and not find_spec("matplotlib"):
        raise EdgeallocError("--chart needs matplotlib: pip install '.[plot]'")
    chosen = [part for part, word in zip(PARTS, words, strict=True) if word in (cases or words)]
    for name in chosen:
        if name in CASES:
            runtime.run(compare(trial, name, seconds, seed))
        elif name == "two services":
            runtime.run(share_boxes(trial, seconds, seed))
        else:
            runtime.run(route(trial.under("gateway")) if name == "route" else hang(trial))
    if chart and (drawn := [name for name in chosen if name in CASES]):
        from edgealloc_sim.service.chart import draw

        draw(trial.sheet.rows, drawn, CHARTED, chart)
