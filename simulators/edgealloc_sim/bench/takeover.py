"""A leader and a standby on PostgreSQL and a three-node NATS cluster, under a replay."""

import asyncio
import contextlib
import signal
import time
from collections import defaultdict
from functools import partial
from math import inf
from random import Random
from statistics import median

from edgealloc.client import Broker, Gateway, watch
from edgealloc.mqtt import nats_cluster
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.lab.brokers import BrokerProcess, carries_messages
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.progress import note

from .cluster import start_cluster
from .ordeal import GATEWAYS, Ordeal
from .rig import Rig
from .sheet import Trial

_BOUNDS = {"kill -9 of the leader": 2, "SIGSTOP of the leader": 7, "SIGTERM of the leader": 2}  # seconds
_PATIENCE_S = 90


class _Pair:
    """Two daemons on one database, with the faults that make them hand over."""

    def __init__(self, broker: Broker, database: PostgresProcess, daemons: list[DaemonProcess]) -> None:
        self.broker, self.database, self.daemons = broker, database, daemons
        self.seconds: dict[str, list[float]] = defaultdict(list)
        self._probes = 0

    async def leader(self) -> DaemonProcess:
        roles: list[object] = []

        async def settled() -> bool:
            statuses = [await daemon.status() for daemon in self.daemons if daemon.check()]
            if not all(status.get("warm", True) for status in statuses):
                return False
            roles[:] = [(status.get("role"), status.get("ready")) for status in statuses]
            return set(roles) == {("leader", True), ("standby", False)}

        await until(settled, "one leader and one standby", 120)
        return self.daemons[roles.index(("leader", True))]

    async def answered(self, name: str, since: float) -> None:
        """Note how long after the fault a new user, who joins at once, has an assignment."""
        self._probes += 1
        user = f"edgealloc-probe-takeover-{self._probes}"
        try:
            async with (
                asyncio.timeout(_PATIENCE_S),
                Gateway("probe", self.broker, timeout=_PATIENCE_S) as gateway,
                contextlib.aclosing(watch(user, self.broker, timeout=_PATIENCE_S)) as assignments,
            ):
                await gateway.join(user, servers=[])
                await anext(assignments)
                self.seconds[name].append(time.monotonic() - since)
                await gateway.leave(user)
        except TimeoutError:
            logs = "".join(f"\n{daemon.output[-1500:]}" for daemon in self.daemons)
            raise EdgeallocError(f"no answer for {_PATIENCE_S} s after {name}; the daemons logged:{logs}") from None

    async def lose_leader(self, name: str) -> None:
        leader = await self.leader()
        process, since = leader.child, time.monotonic()
        if "SIGSTOP" in name:
            process.suspend()
        else:
            process.send_signal(signal.SIGKILL if "kill" in name else signal.SIGTERM)
            await until(lambda: leader.exit_code is not None, "the leader to end")
        await self.answered(name, since)
        if "SIGSTOP" in name:
            process.resume()
        else:
            leader.stop()
            leader.spawn()
        await self.leader()

    async def restart_database(self) -> None:
        since = time.monotonic()
        self.database.crash()
        await self.database.start()
        await self.answered("crash and restart of PostgreSQL", since)

    async def lose_node(self, node: BrokerProcess) -> None:
        since = time.monotonic()
        node.kill()
        await self.answered("kill -9 of a broker node", since)


async def _whole(admin: str, broker: Broker) -> bool:
    """Return whether the daemons have replicated what NATS does not, so that a node may go."""
    with contextlib.suppress(*nats_cluster.ERRORS):
        async with nats_cluster.connected(admin, broker) as client:
            return all(map(nats_cluster.is_replicated, await nats_cluster.feeds(client)))
    return False


async def measure(trial: Trial, rig: Rig, rounds: int, seed: int) -> None:
    database, nodes, settings = await start_cluster(rig)
    pair, moved = _Pair(Broker(rig.url), database, [rig.daemon(**settings) for _ in range(2)]), 0
    for daemon in pair.daemons:
        daemon.spawn()
    await pair.leader()
    ordeal = Ordeal(trial, pair.broker, Random(seed), _PATIENCE_S)
    player = await rig.enter_async_context(ordeal.player)
    await player.connect(GATEWAYS, 60)
    for number in range(1, rounds + 1):
        note(f"takeover: round {number} of {rounds}")
        for name in _BOUNDS:
            await ordeal.round(name, partial(pair.lose_leader, name))
        # Once more with no traffic, so that any change is the takeover's own.
        before = player.assignments()
        await pair.lose_leader("kill -9 of the leader")
        await player.settle(_PATIENCE_S)
        moved += len(set(before) - set(player.assignments()))
        await ordeal.round("PostgreSQL restart", pair.restart_database)
        for node in nodes:
            await until(partial(_whole, settings["nats_admin"], pair.broker), "the cluster to be fully replicated", 120)
            await ordeal.round("loss of a broker node", partial(pair.lose_node, node))
            await node.start()
            await until(partial(carries_messages, Broker(node.url)), "the node to rejoin", 120)
    for name, times in pair.seconds.items():
        trial.add(f"Answered after {name}, median (s)", median(times))
        bound = _BOUNDS.get(name, 6 if "node" in name else inf)
        trial.add(f"Answered after {name}, worst of {len(times)} (s)", max(times), most=bound)
    trial.add("Assignments changed by a takeover", moved, most=0)
    if moved:
        trial.fail(f"takeovers changed {moved} assignments")
    ordeal.report()
