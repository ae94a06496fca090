"""Users who belong to no gateway: a backend tells any of two shared gateways of them, until one confirms."""

import asyncio
import contextlib
from random import Random

from edgealloc.client import SharedGateway
from edgealloc.protocol.decode import where_json
from edgealloc.protocol.terms import terms_json

from .actors import Actor
from .traffic import Traffic
from .world import GRACE_S, World

_USERS = [f"x{number}" for number in range(8)]
_FORGETFUL = {"restore", "lost_commits", "lost_state"}  # the gateways' memory is then all that is left


class SharedActor(Actor):
    """A shared gateway without a disk."""

    def __init__(self, world: World, name: str, untold: dict[str, object]) -> None:
        super().__init__(world, name)
        self._untold = untold

    async def main(self) -> None:
        world, random = self.world, self.process.random
        gateway = SharedGateway(
            self.name, world.network, timeout=1e6, on_error=world.tell, idle_s=GRACE_S, message_bytes=4000
        )
        async with gateway:
            while True:
                await asyncio.sleep(random.uniform(0, 0.2 if self._untold else 4))
                for user in filter(world.users.__contains__, _USERS):
                    gateway.renew(user)
                if self._untold:
                    with contextlib.suppress(TimeoutError):
                        await self._tell(gateway, random.choice(list(self._untold)))

    async def _tell(self, gateway: SharedGateway, user: str) -> None:
        change, where = self._untold[user], self.world.users.get(user)
        if where is None:
            await gateway.leave(user)
        else:
            await gateway.join(user, **where_json(where), terms=terms_json(self.world.terms[user]))
        if self._untold.get(user) is change:
            del self._untold[user]


class Sharing:
    """In a third of the histories, changes such users and kills their gateways."""

    def __init__(self, world: World, traffic: Traffic, random: Random) -> None:
        self._world, self._traffic, self._random = world, traffic, random
        self._untold: dict[str, object] = {}  # each user with its last change
        names = ("shared-a", "shared-b") if not world.setup.plain and random.random() < 1 / 3 else ()
        self._gateways = [SharedActor(world, name, self._untold) for name in names]
        for gateway in self._gateways:
            gateway.start()

    def act(self) -> None:
        world, random = self._world, self._random
        if not self._gateways:
            return
        user, chance = random.choice(_USERS), random.random()
        if chance < 0.1 and _FORGETFUL.isdisjoint(world.setup.faults):
            gateway = random.choice(self._gateways)
            gateway.process.kill()
            gateway.start()
        elif chance < 0.4 and user in world.users:
            del world.users[user]
            if random.random() < 0.7:  # otherwise it only falls silent
                self._untold[user] = object()
        else:
            world.users[user], world.terms[user] = self._traffic.where(), self._traffic.terms()
            self._untold[user] = object()
