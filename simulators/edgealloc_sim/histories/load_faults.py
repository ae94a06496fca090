"""The faults of a server's service: it is slow, lies about its load, stops telling it, or hangs."""

import asyncio
from collections.abc import Callable

import msgspec

from edgealloc.store.records import ServerRecord, read

from .actors import HEARTBEAT_S, ServerActor
from .client_faults import ClientFaults

LOAD_FAULTS = ("slow_server", "lying_server", "silent_server", "hung_service")
_SETTLING_BEATS, _RECOVERY_BEATS = 45, 200


class LoadFaults(ClientFaults):
    """Strikes what one server says of its service."""

    def _victim(self) -> ServerActor:
        return self._random.choice(list(self._traffic.agents.values()))

    def _stored_share(self, agent: ServerActor) -> float:
        record = dict(read(self._world.disk.content, "server", msgspec.json.Decoder(ServerRecord))).get(agent.name)
        return record.usable_share if record else 1

    async def _within(self, beats: int, agent: ServerActor, condition: Callable[[], bool], failure: str) -> None:
        """Only beats in a row count at which the server is in service, and has a daemon to hear it."""
        left = beats
        for _ in range(3 * beats):
            if condition() or self._traffic.agents.get(agent.name) is not agent:
                return
            await asyncio.sleep(HEARTBEAT_S)
            left = left - 1 if agent.server and agent.server.current else beats
            if not left:
                self._world.fail(f"{failure}: {agent.name}")
                return

    async def _recover(self, agent: ServerActor, load: Callable[[], float | None]) -> None:
        agent.load = load
        await self._within(_RECOVERY_BEATS, agent, lambda: self._stored_share(agent) == 1, "a share stays low")

    async def _slow_server(self) -> None:
        agent, slowness, target = self._victim(), self._random.choice((1.5, 3)), self._world.settings.target_load
        agent.load = lambda: min(slowness * target * agent.booked(), 1)
        self._traffic.crowd(self._traffic.gateways[0])
        await self._pause(10 * HEARTBEAT_S)
        await self._within(_SETTLING_BEATS, agent, lambda: (agent.load() or 0) < target + 0.07, "overloaded server")
        await self._recover(agent, lambda: agent.booked() / 2)

    async def _lying_server(self) -> None:
        agent, lies = self._victim(), self._random.choice(((1,), (0, 1e9), (0.9, 0, 5, None, -1)))
        agent.load = lambda: agent.process.random.choice(lies)
        await self._pause(20 * HEARTBEAT_S)
        await self._recover(agent, lambda: 0.1)

    async def _silent_server(self) -> None:
        agent = self._victim()
        agent.load = lambda: 2
        await self._pause(10 * HEARTBEAT_S)
        await self._recover(agent, lambda: None)

    async def _hung_service(self) -> None:
        agent = self._victim()
        agent.healthy = False
        agent.report()
        await self._pause(1, 10 * HEARTBEAT_S)
        if self._random.random() < 0.5:
            failure = "a hung service keeps its users"  # unless another fault of this kind has healed it
            await self._within(_SETTLING_BEATS, agent, lambda: agent.healthy or not agent.booked(), failure)
        agent.healthy = True
        agent.report()
