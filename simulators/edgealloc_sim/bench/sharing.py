"""What shared users cost the daemon: the memory of those who can go anywhere, and the renewals of quiet ones."""

import asyncio
import contextlib
import time
from pathlib import Path
from random import Random

from edgealloc.client import SharedGateway
from edgealloc.core.model import PAPER_MODEL, ServerSpec, exact
from edgealloc.files.servers import write_servers
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess

from .sheet import Sheet, Target

_AT_ONCE = 1000
_ASK_EVERY_S = 2.0  # as players do


async def _renewals(
    sheet: Sheet, daemon: DaemonProcess, gateway: SharedGateway, users: list[str], seconds: float
) -> None:
    commits = await daemon.metric("edgealloc_commit_seconds_count")
    started, cpu_s = time.perf_counter(), sum(daemon.child.cpu_times()[:2])
    while time.perf_counter() - started < seconds:
        for user in users:
            gateway.renew(user)
        await asyncio.sleep(_ASK_EVERY_S)
    share = (sum(daemon.child.cpu_times()[:2]) - cpu_s) / (time.perf_counter() - started)
    commits = await daemon.metric("edgealloc_commit_seconds_count") - commits
    sheet.add(f"Renewing {len(users):,} quiet users (% of a core)", "daemon", 100 * share, Target(5))
    sheet.add("Commits meanwhile", "daemon", commits, Target(0))
    if (left := (await daemon.status())["users"]) != len(users):
        sheet.failures.append(f"only {left} of {len(users)} renewed users are left")


async def measure(sheet: Sheet, folder: Path, *, quick: bool) -> None:
    count, idle_s = (1000, 8.0) if quick else (100_000, 120.0)
    users, names, random = [f"u{n}" for n in range(count)], [f"s{n}" for n in range(200)], Random(0)
    write_servers(folder / "many.csv", [ServerSpec(name, (exact(count / 40),) * 4) for name in names], PAPER_MODEL)
    resident = []
    for anywhere in (False, True):
        async with contextlib.AsyncExitStack() as stack:
            own = folder / f"anywhere-{anywhere}"
            broker = stack.enter_context(BrokerProcess("mosquitto", own))
            await broker.start()
            daemon = stack.enter_context(DaemonProcess(own, "--broker", broker.url, "--servers", folder / "many.csv"))
            await daemon.start()
            gateway = await stack.enter_async_context(SharedGateway("g", broker.url, idle_s=idle_s, answer_s=120))
            for start in range(0, count, _AT_ONCE):
                await asyncio.gather(
                    *(
                        gateway.join(user, anywhere=anywhere, servers=None if anywhere else random.sample(names, 3))
                        for user in users[start : start + _AT_ONCE]
                    )
                )
                for user in users[:start] if not start % (10 * _AT_ONCE) else ():
                    gateway.renew(user)
            resident.append(daemon.child.memory_info().rss / 1e6)
            who = "can go anywhere" if anywhere else "name three"
            sheet.add(f"Memory with {count:,} users who {who}, of 200 servers (MB)", "daemon", resident[-1])
            if anywhere:
                sheet.add("The ratio of the two", "daemon", resident[1] / resident[0], Target(1.1))
                await _renewals(sheet, daemon, gateway, users, idle_s * (0.5 if quick else 1.1))
