"""Throughput and latency through Mosquitto, in turns with the echo on the same broker."""

import contextlib
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np

from edgealloc.core.model import PAPER_MODEL, PolicyName
from edgealloc.files.servers import write_servers
from edgealloc.store.sqlite import SqliteStore
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.process import Process, until
from edgealloc_sim.progress import note

from .driver import Driver, driving
from .population import BASE_USERS, Population, city_servers, coverage_of
from .sheet import Sheet, Target

_RATE = 300
Sides = list[tuple[Driver, Population]]  # the daemon's, then the echo's


def _commit_s(folder: Path) -> float:
    """Return the median time of a synced commit of one row, at the pace of the latency run."""
    times = []
    with contextlib.closing(SqliteStore(folder)) as store:
        store.acquire()
        for number in range(100):
            time.sleep(1 / _RATE)
            started = time.perf_counter()
            store.commit({"user": {"user": [number]}})
            times.append(time.perf_counter() - started)
    return median(times)


async def measure(sheet: Sheet, policy: PolicyName, folder: Path, *, quick: bool) -> None:
    note(f"broker: {policy}")
    servers = city_servers(1)
    write_servers(folder / "servers.csv", servers, PAPER_MODEL)
    async with contextlib.AsyncExitStack() as stack:
        broker = stack.enter_context(BrokerProcess("mosquitto", folder))
        await broker.start()
        flags = "--broker", broker.url, "--servers", folder / "servers.csv", "--policy", policy
        await stack.enter_context(DaemonProcess(folder, *flags)).start()
        command = [sys.executable, "-m", "edgealloc_sim.bench.echo", broker.port, "echo"]
        echo = stack.enter_context(Process(command, folder / "echo.log"))
        echo.spawn()
        await until(lambda: echo.check() and "ready" in echo.output, "the echo to subscribe")
        sides = [
            (
                await stack.enter_async_context(driving(broker.url, prefix, "g")),
                Population(BASE_USERS, 1, coverage_of(servers)),
            )
            for prefix in ("edgealloc", "echo")
        ]
        for driver, people in sides:
            await driver.flood(driver.encode(people.steps(2 * BASE_USERS), 100))
        # Before the floods: the echo clears nothing, and the broker stands still while it saves what is retained.
        await _latency(sheet, policy, sides, folder, *((150, 1) if quick else (1500, 5)))
        await _throughput(sheet, policy, sides, *((1000, 1) if quick else (15_000, 5)))


async def _latency(sheet: Sheet, policy: PolicyName, sides: Sides, folder: Path, events: int, repeats: int) -> None:
    rounds = []
    for _ in range(repeats):
        ours, theirs = [await driver.paced(list(people.steps(events)), _RATE) for driver, people in sides]
        baseline = median(theirs) + _commit_s(folder / "commit")
        rounds.append((baseline, *np.percentile(ours, [50, 99]).tolist()))
    sheet.add("Echo round trip + synced commit (ms)", policy, median(r[0] for r in rounds) * 1000)
    for index, name, bound in ((1, "p50", 3), (2, "p99", 10)):
        sheet.add(
            f"Join to assignment at {_RATE} events/s, {name} (ms)", policy, median(r[index] for r in rounds) * 1000
        )
        sheet.add(f"{name} / (round trip + commit)", policy, median(r[index] / r[0] for r in rounds), Target(bound))


async def _throughput(sheet: Sheet, policy: PolicyName, sides: Sides, events: int, repeats: int) -> None:
    for batch, name, bound in ((1, "one event a message", 0.7), (100, "100 events a message", 1.0)):
        rates = [
            [events / await driver.flood(driver.encode(people.steps(events), batch)) for driver, people in sides]
            for _ in range(repeats)
        ]
        rate = median(ours for ours, _ in rates)
        sheet.add(f"Events/s, {name}", policy, rate)
        sheet.add(f"Events/s of the echo, {name}", policy, median(theirs for _, theirs in rates))
        if policy != "steady":
            sheet.add(f"Daemon / echo, {name}", policy, median(a / b for a, b in rates), Target(bound, at_least=True))
        elif default := sheet.rows[f"Events/s, {name}"].get("qoeua"):
            sheet.add(f"Events/s / those of qoeua, {name}", policy, rate / default, Target(0.25, at_least=True))
