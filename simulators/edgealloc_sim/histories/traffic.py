"""What users, gateways and servers do in a history."""

from random import Random

from msgspec.structs import replace

from edgealloc.core.model import NO_TERMS, Disc, ServerSpec, Status, Terms, Where, exact

from .actors import GatewayActor, OperatorActor, PlainGatewayActor, ServerActor
from .world import World

_GPU = (("gpu", "a10"),)
_STATUSES: tuple[Status, ...] = ("up", "up", "up", "cordoned", "draining", "down", "parked")


class Traffic:
    """Changes the truth at random, and has the actors say so."""

    def __init__(self, world: World, random: Random) -> None:
        self._world, self._random = world, random
        kind = PlainGatewayActor if world.setup.plain else GatewayActor
        self.gateways = [kind(world, f"g{n}") for n in range(random.randint(2, 3))]
        self.operator = OperatorActor(world, "operator")
        # Long ids, so that a few dozen users need several parts.
        self.names = [f"u{n:03}".ljust(120, "_") for n in range(random.choice((6, 20, 60)))]
        self.homes: dict[str, GatewayActor] = {}
        self._late: dict[str, GatewayActor] = {}  # users whose former gateway has yet to say that they left it
        for n in range(random.randint(2, 7)):
            world.servers[f"s{n}"] = ServerSpec(f"s{n}", self._capacity(), Disc(0, n / 1000, 150), f"s{n}:0")
        self.agents = {name: ServerActor(world, name) for name in world.servers}

    def _capacity(self) -> tuple[int, ...]:
        return (exact(self._random.choice((4, 10, 20, 35))),) * 4

    def where(self) -> Where:
        random = self._random
        if random.random() < 0.3:
            names = random.sample([*self._world.servers, "unknown"], random.randint(0, 2))
            trips = {name: random.randint(5, 100) if random.random() < 0.9 else None for name in names}
            return trips if random.random() < 0.5 else names
        return 0.0, round(random.uniform(-0.002, 0.005), 5)

    def terms(self) -> Terms:
        pick = self._random.choice
        some = Terms(
            pick((1, 3)), pick((None, "W1", "W2")), pick(((), (), _GPU)), pick((None, 50)), pick((False, False, True))
        )
        terms = pick((NO_TERMS, some))
        if self._world.setup.rooms and self._random.random() < 0.6:
            return replace(terms, room=pick(("red", "green", "blue", "grey")), room_size=pick((None, 3, 8, 500)))
        return terms

    def act(self) -> None:
        random, chance = self._random, self._random.random()
        if chance < 0.12:
            self._change_server(random.choice(list(self._world.servers)))
        elif chance < 0.2:
            self.crowd(random.choice(self.gateways))
        else:
            self.user(random.choice(self.names), random.choice(self.gateways))

    def crowd(self, gateway: GatewayActor) -> None:
        for name in self._random.choices(self.names, k=len(self.names) // 2 + 4):
            self.user(name, gateway)

    def user(self, name: str, new: GatewayActor) -> None:
        """The user leaves, moves, or is handed over to the gateway."""
        world, old = self._world, self.homes.get(name)
        self._send_late_leave(name)
        if world.setup.plain:  # topics have no common order, so only gateways that answer can hand over safely
            new = self.gateways[int(name[1:4]) % len(self.gateways)]
        if old is not None and self._random.random() < 0.4:
            del self.homes[name], world.users[name]
            old.say(name, None)
        elif new in self.gateways:
            self.homes[name] = new
            world.users[name], world.terms[name] = self.where(), self.terms()
            new.say(name, world.users[name])
            if old not in (None, new) and old is not None:
                old.say(name, None)

    def wander(self, name: str) -> None:
        """A user of one gateway shows up at another and is gone again, while its own never lets it go."""
        self._send_late_leave(name)
        if (home := self.homes.get(name)) and (others := [each for each in self.gateways if each is not home]):
            other = self._random.choice(others)
            other.say(name, self._world.users[name])
            other.say(name, None)

    def retire(self, gateway: GatewayActor) -> None:
        """The gateway is gone for good, and its users with it."""
        self.send_late_leaves()
        self.gateways.remove(gateway)
        for name in gateway.users:
            del self.homes[name], self._world.users[name]

    def roam(self) -> None:
        """Some users go to another gateway, and the old one does not notice yet."""
        world = self._world
        for name, old in list(self.homes.items())[:8]:
            if name not in self._late and (others := [each for each in self.gateways if each is not old]):
                self._late[name], self.homes[name], world.users[name] = old, self._random.choice(others), self.where()
                self.homes[name].say(name, world.users[name])

    def _send_late_leave(self, name: str) -> None:
        if old := self._late.pop(name, None):
            old.say(name, None)

    def send_late_leaves(self) -> None:
        for name in list(self._late):
            self._send_late_leave(name)

    def take_server(self) -> ServerActor | None:
        """Return the agent of a server that no longer counts as live, unless only one is left."""
        if len(self.agents) < 2:
            return None
        agent = self.agents.pop(self._random.choice(list(self.agents)))
        agent.spec = self._world.servers.pop(agent.name)
        return agent

    def add_server(self, spec: ServerSpec) -> None:
        self._world.servers[spec.id] = spec
        self.agents[spec.id] = ServerActor(self._world, spec.id)
        self.agents[spec.id].start()
        self.operator.set_status(spec.id)

    def _change_server(self, name: str) -> None:
        random, servers = self._random, self._world.servers
        endpoint = f"{name}:{random.randrange(1000)}"
        changes = random.choice(
            (
                [{"capacity": self._capacity()}],
                [{"status": random.choice(_STATUSES)}],
                [{"endpoint": endpoint}],
                [{"labels": random.choice(((), _GPU))}],
                [{"disc": Disc(0, random.uniform(0, 0.004), random.choice((100, 300)))}],
                [{"status": "down"}, {"status": "up", "endpoint": endpoint}],
            )
        )
        for change in changes:
            servers[name] = replace(servers[name], **change)
            self._world.tell(f"{name} reports {', '.join(change)} ({servers[name].status})")
            if "status" in change:
                self.operator.set_status(name)
            if "disc" in change:  # an agent is told its place when it starts
                self._world.crashes[name] = self._world.loop.time()
                self.agents[name].process.kill()
                self.agents[name].start()
            self.agents[name].report()
