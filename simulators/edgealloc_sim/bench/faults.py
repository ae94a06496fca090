"""Kills, broker restarts and cut connections during a replay."""

import asyncio
import contextlib
from collections import Counter
from pathlib import Path
from random import Random

from edgealloc.client import Broker
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.proxy import Proxy
from edgealloc_sim.live.player import Target
from edgealloc_sim.progress import progress_bar

from .ordeal import GATEWAYS, Ordeal, ordeal_servers
from .sheet import Sheet

_FAULTS = (
    "kill -9 of the daemon",
    "kill -9 of the broker, data kept",
    "kill -9 of the broker, data wiped",
    "connections cut",
    "kill -9 of both",
)


async def measure(sheet: Sheet, kind: str, rounds: int, seed: int, folder: Path) -> None:
    random = Random(f"{seed}/{kind}")
    async with contextlib.AsyncExitStack() as stack:
        broker = stack.enter_context(BrokerProcess(kind, folder))
        await broker.start()
        ours, theirs = [await stack.enter_async_context(Proxy(broker.port)) for _ in range(2)]
        daemon = stack.enter_context(DaemonProcess(folder, "--broker", ours.url))
        await daemon.start()
        ordeal = Ordeal(Target(Broker(theirs.url)), ordeal_servers(random), random)
        await (await stack.enter_async_context(ordeal.player)).connect(GATEWAYS)

        async def strike() -> None:
            if "cut" in fault:
                for proxy in random.choice(([ours], [theirs], [ours, theirs])):
                    proxy.cut()
                return
            victims: list[BrokerProcess | DaemonProcess] = (
                [daemon] if "daemon" in fault else [broker] if "broker" in fault else [broker, daemon]
            )
            for victim in victims:
                victim.kill()
            if "wiped" in fault:
                broker.wipe()
            await asyncio.sleep(random.uniform(0, 0.3))
            await asyncio.gather(*(victim.start() for victim in victims))

        done = Counter[str]()
        plan = [fault for _ in range(0, rounds, len(_FAULTS)) for fault in random.sample(_FAULTS, len(_FAULTS))]
        with progress_bar(f"faults on {kind}", rounds) as show:
            for number, fault in enumerate(plan[:rounds], start=1):
                await ordeal.round(f"round {number} ({fault})", strike)
                done[fault] += 1
                show(number)
    for name in _FAULTS:
        sheet.add(f"Rounds: {name}", kind, done[name])
    ordeal.report(sheet, kind)
