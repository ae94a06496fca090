"""Throughput and latency through Mosquitto, in turns with the echo on the same broker."""

import contextlib
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np

from edgealloc.store.sqlite import SqliteStore
from edgealloc_sim.lab.process import Process

from .population import BASE_USERS, Population
from .rig import RATE, Load, Rig
from .sheet import Trial


def _commit_ms(folder: Path) -> float:
    """Return the median time of a synced commit of one row, at the pace of the latency run."""
    times = []
    with contextlib.closing(SqliteStore(folder)) as store:
        store.acquire()
        for number in range(100):
            time.sleep(1 / RATE)
            started = time.perf_counter()
            store.commit({"user": {"user": [number]}})
            times.append(time.perf_counter() - started)
    return 1000 * median(times)


async def measure(trial: Trial, rig: Rig) -> None:
    broker = await rig.broker()
    _, ours = await rig.city(trial, "edgealloc")
    command = [sys.executable, "-m", "edgealloc_sim.bench.echo", broker.port, "echo"]
    process = rig.enter_context(Process(command, rig.folder() / "echo.log"))
    process.says = "ready"
    await process.start()
    echo = await rig.fill("echo", Population(BASE_USERS, 1))
    # Before the floods: the echo clears nothing, and the broker stands still while it saves what is retained.
    await _latency(trial, ours, echo, rig.folder())
    await _throughput(trial, ours, echo)


async def _latency(trial: Trial, ours: Load, echo: Load, folder: Path) -> None:
    (events, repeats), rounds = (150, 1) if trial.quick else (1500, 5), []
    for _ in range(repeats):
        delays = np.percentile(await ours.delays_ms(events), [50, 99]).tolist()
        rounds.append((median(await echo.delays_ms(events)) + _commit_ms(folder), *delays))
    baseline, p50, p99 = np.transpose(rounds)
    trial.add("Echo round trip + synced commit (ms)", median(baseline))
    for name, delay, bound in (("p50", p50, 3), ("p99", p99, 10)):
        trial.add(f"Join to assignment at {RATE} events/s, {name} (ms)", median(delay))
        trial.add(f"{name} / (round trip + commit)", median(delay / baseline), most=bound)


async def _throughput(trial: Trial, ours: Load, echo: Load) -> None:
    events, repeats = (1000, 1) if trial.quick else (15_000, 5)
    for batch, name, bound in ((1, "one event a message", 0.7), (100, "100 events a message", 1.0)):
        rates = [(await ours.rate(events, batch), await echo.rate(events, batch)) for _ in range(repeats)]
        trial.add(f"Events/s, {name}", rate := median(a for a, _ in rates))
        trial.add(f"Events/s of the echo, {name}", median(b for _, b in rates))
        if trial.policy != "steady":
            trial.add(f"Daemon / echo, {name}", median(a / b for a, b in rates), least=bound)
        elif default := trial.sheet.rows[f"Events/s, {name}"].get("qoeua"):
            trial.add(f"Events/s / those of qoeua, {name}", rate / default, least=0.25)
