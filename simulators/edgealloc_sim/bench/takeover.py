"""A leader and a standby on PostgreSQL and a three-node NATS cluster, under a replay."""

import asyncio
import contextlib
import time
from collections import defaultdict
from functools import partial
from pathlib import Path
from random import Random
from statistics import median

from edgealloc.client import Broker, Gateway, watch
from edgealloc.mqtt import nats_cluster
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.lab.brokers import BrokerProcess, carries_messages
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.live.player import Target
from edgealloc_sim.progress import note

from .cluster import CONNECTIONS, start_cluster
from .ordeal import GATEWAYS, Ordeal, ordeal_servers
from .sheet import Sheet
from .sheet import Target as Bound

_BOUNDS = {"kill -9 of the leader": Bound(2), "SIGSTOP of the leader": Bound(7), "SIGTERM of the leader": Bound(2)}
_PATIENCE_S = 90
_COLUMN = "measured"


class _Trial:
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
            process.kill() if "kill" in name else process.terminate()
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


async def measure(sheet: Sheet, rounds: int, seed: int, folder: Path) -> None:
    random = Random(seed)
    async with contextlib.AsyncExitStack() as stack:
        database, nodes = await start_cluster(stack, folder)
        url = ",".join(node.url for node in nodes)
        flags, admin = ("--broker", url, "--state", database.url), ",".join(node.admin_url for node in nodes)
        daemons = [
            stack.enter_context(DaemonProcess(folder / name, *flags, nats_admin=admin, publish_connections=CONNECTIONS))
            for name in "ab"
        ]
        for daemon in daemons:
            daemon.spawn()
        trial = _Trial(Broker(url), database, daemons)
        await trial.leader()
        ordeal = Ordeal(Target(trial.broker), ordeal_servers(random), random, patience_s=90)
        player = await stack.enter_async_context(ordeal.player)
        await player.connect(GATEWAYS, 60)
        moved = 0
        for number in range(1, rounds + 1):
            note(f"takeover: round {number} of {rounds}")
            for name in _BOUNDS:
                await ordeal.round(name, partial(trial.lose_leader, name))
            # Once more with no traffic, so that any change is the takeover's own.
            before = player.assignments()
            await trial.lose_leader("kill -9 of the leader")
            await player.settle(90)
            moved += len(set(before) - set(player.assignments()))
            await ordeal.round("PostgreSQL restart", trial.restart_database)
            for node in nodes:
                await until(partial(_whole, admin, trial.broker), "the cluster to be fully replicated", 120)
                await ordeal.round("loss of a broker node", partial(trial.lose_node, node))
                await node.start()
                await until(partial(carries_messages, Broker(node.url)), "the node to rejoin", 120)
    for name, times in trial.seconds.items():
        sheet.add(f"Answered after {name}, median (s)", _COLUMN, median(times))
        sheet.add(
            f"Answered after {name}, worst of {len(times)} (s)",
            _COLUMN,
            max(times),
            _BOUNDS.get(name, Bound(6) if "node" in name else None),
        )
    sheet.add("Assignments changed by a takeover", _COLUMN, moved, Bound(0))
    if moved:
        sheet.failures.append(f"takeovers changed {moved} assignments")
    ordeal.report(sheet, _COLUMN)
