"""How long a warm standby takes to answer, with a very large state."""

import asyncio
import contextlib
import time
from functools import partial
from pathlib import Path

from edgealloc.core.model import PolicyName
from edgealloc.settings.schema import Settings
from edgealloc.store.opening import copy_state
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.progress import note

from .driver import driving
from .population import BASE_USERS, Population, city_servers, coverage_of
from .sheet import Sheet, Target
from .variants import is_warm


async def measure(sheet: Sheet, policy: PolicyName, folder: Path, scale: int) -> None:
    """The folder holds a filled state of this scale."""
    note(f"standby: {policy}")
    users, visitors = BASE_USERS * scale, Population(500, scale, coverage_of(city_servers(scale)), "guest")
    async with contextlib.AsyncExitStack() as stack:
        broker, database = (
            stack.enter_context(BrokerProcess("stock-mosquitto", folder)),
            stack.enter_context(PostgresProcess()),
        )
        broker.config += "set_tcp_nodelay true\nmax_inflight_messages 1000\nmax_queued_messages 1000000\n"  # no saves
        await asyncio.gather(broker.start(), database.start())
        await asyncio.to_thread(copy_state, folder / "edgealloc-state", Settings(state=database.url))
        flags = "--broker", broker.url, "--state", database.url, "--policy", policy
        leader, *standbys = (stack.enter_context(DaemonProcess(folder / name, *flags)) for name in "abc")
        await leader.start(900)
        driver = await stack.enter_async_context(driving(broker.url, "edgealloc", "takeover"))
        for standby, fault, bound in zip(standbys, ("kill -9", "SIGSTOP"), (2, Settings().lease_s + 2), strict=True):
            standby.spawn()
            await until(partial(is_warm, standby), "the standby to be warm", 900)
            await driver.flood(driver.encode(visitors.steps(2000), 10))
            await until(partial(_is_quiet, leader), "the marker's leave")
            before = await _summary(leader)
            process, started = leader.child, time.perf_counter()
            process.kill() if fault == "kill -9" else process.suspend()
            await driver.flood([])
            sheet.add(
                f"Takeover after {fault}, {users:,} users (s)", policy, time.perf_counter() - started, Target(bound)
            )
            await until(partial(_is_quiet, standby), "the marker's leave")
            if (after := await _summary(standby)) != before:
                sheet.failures.append(f"{policy}: {before} before the {fault}, and {after} after")
            if fault == "SIGSTOP":
                process.kill()
            leader = standby


async def _is_quiet(daemon: DaemonProcess) -> bool:
    await asyncio.sleep(0.5)
    return not (await daemon.status()).get("backlog", 1)


async def _summary(daemon: DaemonProcess) -> tuple[int, int]:
    status = await daemon.status()
    return status["users"], status["servers"]
