"""The base city's events/s when one thing differs: the store, a standby, rosters, recording, or the version."""

import asyncio
import itertools
import os
import time
from math import inf
from random import Random
from statistics import median

from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.lab.postgres import PostgresProcess

from .population import city_servers
from .rig import Rig, warmed
from .sheet import Trial

_RATIOS = {  # each with the least that it should be
    "Events/s on PostgreSQL / on SQLite": ("postgres", "plain", 0.7),
    "Events/s with a warm standby / without": ("followed", "postgres", 0.9),
    "Events/s with every roster / with none": ("rosters", "plain", -inf),
    "Events/s while recording a history / without": ("recording", "plain", 0.95),
    "Events/s / the other version's": ("plain", "other", 1),
}


async def measure(trial: Trial, rig: Rig) -> None:
    events, repeats = (500, 1) if trial.quick else (10_000, 11)
    _, database = await asyncio.gather(rig.broker(), rig.enter_context(PostgresProcess()).start())
    sides = {name: await rig.city(trial, name) for name in ("plain", "rosters")}
    sides |= {name: await rig.city(trial, name, state=database.url) for name in ("postgres", "followed")}
    sides["recording"] = await rig.city(trial, "recording", record="history")
    if trial.other:
        sides["other"] = await rig.city(trial, "other", version=trial.other)
    standby = rig.daemon("--policy", trial.policy, "--prefix", "followed", servers=city_servers(1), state=database.url)
    standby.spawn()
    await warmed(standby)
    for thread in standby.child.threads():  # it stands for another machine, so it gets only idle time
        os.setpriority(os.PRIO_PROCESS, thread.id, 19)
    loads = {name: load for name, (_, load) in sides.items()}
    for server in city_servers(1):
        loads["rosters"].driver.describe(server.id, roster=True)
    await loads["rosters"].driver.flood()
    rounds: list[dict[str, float]] = [{} for _ in range(repeats)]
    for number, rates in enumerate(rounds):
        for name in Random(number).sample(list(sides), len(sides)):
            rates[name] = await loads[name].rate(events)
            await warmed(standby)
    for measure, (ours, theirs, least) in _RATIOS.items():
        if theirs in sides:
            trial.add(measure, median(each[ours] / each[theirs] for each in rounds), least=least)


async def heartbeats(trial: Trial, rig: Rig) -> None:
    """Whole states, each with a new seq, as `edgealloc.client.Server` sends them."""
    count, every_s, beats = (100, 0.5, 2) if trial.quick else (10_000, 5, 4)
    await rig.broker()
    daemon, driver, seqs, random = await rig.daemon().start(), await rig.driver(), itertools.count(1), Random(0)
    state = {"capacity": dict.fromkeys(PAPER_MODEL.resources, 35), "heartbeat_s": 5, "roster": True, "boot": "b"}

    async def beat(*, readings: bool) -> tuple[float, float, float]:
        """Return the seconds that it took, and the daemon's CPU seconds and commits."""
        commits, cpu_s, started, seq = await daemon.commits(), daemon.cpu_s, time.perf_counter(), next(seqs)
        for number in range(count):
            reading = {"measured_load": random.gauss(0.8, 0.04)} if readings else {}
            driver.describe(f"s{number}", **state, seq=seq, **reading)
            await asyncio.sleep(started + (number + 1) / count * every_s - time.perf_counter())
        commits = await daemon.commits() - commits
        return time.perf_counter() - started, daemon.cpu_s - cpu_s, commits

    await beat(readings=False)
    await driver.flood()
    for _ in range(beats + 3):  # until the controllers have enough readings to do all their work
        await beat(readings=True)
    costs = [await beat(readings=readings) for readings in (False, True) * beats]
    seconds, cpu_s, commits = map(sum, zip(*costs[::2], strict=True))
    name = f"The daemon's CPU for {count:,} servers that beat every {every_s} s (% of a core)"
    trial.add(name, 100 * cpu_s / seconds)
    trial.add("Commits for those heartbeats", commits, most=0)
    with_readings_s = sum(spent_s for _, spent_s, _ in costs[1::2])
    trial.add("CPU for beats with a measured load / without", with_readings_s / max(cpu_s, 0.01), most=1.3)
