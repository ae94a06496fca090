"""The faults of gateways and servers: they restart, die, leave as planned, or speak late."""

import asyncio
from random import Random

from msgspec.structs import replace

from .actors import ServerActor
from .traffic import Traffic
from .world import GRACE_S, World


class ClientFaults:
    """Strikes the gateways and servers of one history."""

    def __init__(self, world: World, traffic: Traffic, random: Random) -> None:
        self._world, self._traffic, self._random = world, traffic, random
        self._loops: list[asyncio.Task[None]] = []

    async def _pause(self, *longest_s: float) -> None:
        await asyncio.sleep(self._random.uniform(0, self._random.choice(longest_s)))

    async def _gateway_restart(self) -> None:
        gateway = self._random.choice(self._traffic.gateways)
        gateway.process.fuse = self._random.randrange(6)
        self._traffic.crowd(gateway)
        await self._pause(1)
        gateway.process.kill()
        await self._pause(1, 2 * GRACE_S)
        if gateway in self._traffic.gateways:
            gateway.start()
        for _ in range(20):  # while its snapshots are being applied
            await self._pause(0.1)
            self._traffic.wander(self._random.choice(self._traffic.names))

    async def _gateway_death(self) -> None:
        if len(self._traffic.gateways) > 1:
            gateway = self._random.choice(self._traffic.gateways)
            self._traffic.retire(gateway)
            gateway.process.kill()

    async def _server_restart(self) -> None:
        """One agent, or all, as when their network fails."""
        agents = list(self._traffic.agents.values())
        agents = self._random.sample(agents, self._random.choice((1, len(agents))))
        for agent in agents:
            agent.process.kill()
        await self._pause(2, 3 * GRACE_S)
        for agent in agents:
            if self._traffic.agents.get(agent.name) is agent:
                agent.start()

    async def _server_death(self) -> None:
        """Killed, or frozen with its connection open."""
        if agent := self._traffic.take_server():
            for wire in self._world.network.of(agent.process) if self._random.random() < 0.5 else ():
                wire.silence(1000, 1000)
            self._kill(agent)

    def _kill(self, agent: ServerActor) -> None:
        self._world.crashes[agent.name] = self._world.loop.time()
        agent.process.kill()

    async def _planned_leave(self) -> None:
        """Some servers drain and stop. Each may come back, as a new run that says nothing of leaving."""
        leavers = [agent for _ in range(self._random.randint(1, 3)) if (agent := self._traffic.take_server())]
        await asyncio.gather(*(agent.leave() for agent in leavers))
        if self._random.random() < 0.5:
            await self._server_death()
        await self._pause(1, GRACE_S)
        for agent in leavers:
            if self._random.random() < 0.4:
                self._traffic.add_server(agent.spec)

    async def _replacement(self) -> None:
        """One after another, servers give way to new ones in the same places."""
        for _ in range(self._random.randint(1, 4)):
            if agent := self._traffic.take_server():
                await agent.leave()
                self._traffic.add_server(replace(agent.spec, id=f"{agent.name}n"))

    async def _removal(self) -> None:
        if agent := self._traffic.take_server():
            self._kill(agent)
            await self._pause(1, GRACE_S)
            self._traffic.operator.removed.add(agent.name)
            self._traffic.operator.set_status(agent.name)

    async def _crash_loop(self) -> None:
        """From now on a server dies just after each start, and starts again within its grace time."""
        if agent := self._traffic.take_server():
            self._kill(agent)
            self._loops.append(asyncio.create_task(agent.crash_for_ever(self._random.uniform(1, 6))))

    async def _late_leave(self) -> None:
        self._traffic.roam()
        await self._pause(2, 2 * GRACE_S)
        self._traffic.send_late_leaves()
