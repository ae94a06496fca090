"""What shared users cost the daemon: the memory of those who can go anywhere, and the renewals of quiet ones."""

import asyncio
import time
from random import Random

from edgealloc.client import SharedGateway
from edgealloc.core.model import ServerSpec, exact
from edgealloc_sim.lab.daemon import DaemonProcess

from .rig import Rig
from .sheet import Trial

_AT_ONCE = 1000
_ASK_EVERY_S = 2.0  # as players do


async def _filled(rig: Rig, users: list[str], idle_s: float, *, anywhere: bool) -> tuple[DaemonProcess, SharedGateway]:
    names, random = [f"s{n}" for n in range(200)], Random(0)
    await rig.broker()
    daemon = await rig.daemon(servers=[ServerSpec(name, (exact(len(users) / 40),) * 4) for name in names]).start()
    gateway = await rig.enter_async_context(SharedGateway("g", rig.url, idle_s=idle_s, answer_s=120))
    for start in range(0, len(users), _AT_ONCE):
        places = {user: None if anywhere else random.sample(names, 3) for user in users[start : start + _AT_ONCE]}
        await asyncio.gather(*(gateway.join(user, anywhere=anywhere, servers=at) for user, at in places.items()))
        if not start % (10 * _AT_ONCE):
            for user in users[:start]:
                gateway.renew(user)
    return daemon, gateway


async def measure(trial: Trial, rig: Rig) -> None:
    count, idle_s, seconds = (1000, 8, 4) if trial.quick else (100_000, 120, 132)
    users = [f"u{n}" for n in range(count)]
    async with Rig() as first:
        named = (await _filled(first, users, idle_s, anywhere=False))[0].resident
    daemon, gateway = await _filled(rig, users, idle_s, anywhere=True)
    anywhere = daemon.resident
    for who, resident in (("name three", named), ("can go anywhere", anywhere)):
        trial.add(f"Memory with {count:,} users who {who}, of 200 servers (MB)", resident / 1e6)
    trial.add("The ratio of the two", anywhere / named, most=1.1)

    commits, started, cpu_s = await daemon.commits(), time.perf_counter(), daemon.cpu_s
    while time.perf_counter() - started < seconds:
        for user in users:
            gateway.renew(user)
        await asyncio.sleep(_ASK_EVERY_S)
    share = (daemon.cpu_s - cpu_s) / (time.perf_counter() - started)
    trial.add(f"Renewing {count:,} quiet users (% of a core)", 100 * share, most=5)
    trial.add("Commits meanwhile", await daemon.commits() - commits, most=0)
    if (left := (await daemon.status())["users"]) != count:
        trial.fail(f"only {left} of {count} renewed users are left")
