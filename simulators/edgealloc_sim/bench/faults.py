"""Kills, broker restarts and cut connections during a replay."""

import asyncio
from random import Random

from edgealloc.client import Broker
from edgealloc_sim.lab.proxy import Proxy
from edgealloc_sim.progress import progress_bar

from .ordeal import GATEWAYS, Ordeal
from .rig import Rig
from .sheet import Trial

_FAULTS = (
    "kill -9 of the daemon",
    "kill -9 of the broker, data kept",
    "kill -9 of the broker, data wiped",
    "connections cut",
    "kill -9 of both",
)


async def measure(trial: Trial, rig: Rig, kind: str, rounds: int, seed: int) -> None:
    random, broker = Random(f"{seed}/{kind}"), await rig.broker(kind)
    ours, theirs = [await rig.enter_async_context(Proxy(broker.port)) for _ in range(2)]
    daemon = await rig.daemon("--broker", ours.url).start()
    ordeal = Ordeal(trial, Broker(theirs.url), random)
    await (await rig.enter_async_context(ordeal.player)).connect(GATEWAYS)

    async def strike() -> None:
        if "cut" in fault:
            for proxy in random.choice(([ours], [theirs], [ours, theirs])):
                proxy.cut()
            return
        victims = [daemon] if "daemon" in fault else [broker] if "broker" in fault else [broker, daemon]
        for victim in victims:
            victim.kill()
        if "wiped" in fault:
            broker.wipe()
        await asyncio.sleep(random.uniform(0, 0.3))
        await asyncio.gather(*(victim.start() for victim in victims))

    plan = [fault for _ in range(0, rounds, len(_FAULTS)) for fault in random.sample(_FAULTS, len(_FAULTS))][:rounds]
    with progress_bar(f"faults on {kind}", rounds) as show:
        for number, fault in enumerate(plan, start=1):
            await ordeal.round(f"round {number} ({fault})", strike)
            show(number)
    for name in _FAULTS:
        trial.add(f"Rounds: {name}", plan.count(name))
    ordeal.report()
