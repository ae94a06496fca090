"""Everything in one history, and its story."""

import asyncio
import hashlib
from dataclasses import dataclass
from random import Random

from edgealloc.core.model import PolicyName, ServerSpec, Terms, Where
from edgealloc.settings.schema import Settings

from .broker import Habits, ModelBroker
from .disk import Disk
from .network import Network
from .processes import CURRENT

GRACE_S = 20
HOLD_S = 300
SERVER_FAULTS = ("server_death", "planned_leave", "replacement", "removal", "crash_loop")


@dataclass(frozen=True)
class Setup:
    """What a seed fixes for a whole history."""

    policy: PolicyName
    habits: Habits
    faults: tuple[str, ...]
    plain: bool  # gateways that neither number nor answer, and so only faults in which the broker loses nothing
    standby: bool
    slice_size: int
    max_in_flight: int
    publish_rate: float | None
    publish_connections: int
    margins: bool = False
    linger_s: float = 0.0
    encore: bool = False  # it ends with users who roam and a restart, which must change nothing
    rooms: bool = False

    @property
    def servers_only(self) -> bool:
        """Whether the network is sound. A mass outage is then known to be one, and its hold can be a long one."""
        return set(self.faults) <= {*SERVER_FAULTS, "restore"}


class World:
    """The broker, the network and the disk of one history, with the truth and all that has gone wrong."""

    def __init__(self, setup: Setup, random: Random) -> None:
        self.setup, self.random = setup, random
        self.loop = asyncio.get_running_loop()
        self.broker = ModelBroker(setup.habits, Random(random.getrandbits(64)))
        self.network = Network(self.broker)
        self.settings = Settings(
            broker="mqtt://model",
            policy=setup.policy,
            gateway_grace_s=GRACE_S,
            server_hold_s=HOLD_S if setup.servers_only else 2 * GRACE_S,
            hold_s=GRACE_S,
            max_in_flight=setup.max_in_flight,
            publish_rate=setup.publish_rate,
            publish_connections=setup.publish_connections,
            coverage_margin_m=40 * setup.margins,
            rtt_margin_ms=15 * setup.margins,
            linger_s=setup.linger_s,
            room_wait_s=GRACE_S,
        )
        self.disk = Disk("the state", self.settings.lease_s if setup.standby else None)
        # The truth, as the gateways and servers know it.
        self.users: dict[str, Where] = {}
        self.terms: dict[str, Terms] = {}
        self.servers: dict[str, ServerSpec] = {}
        self.crashes: dict[str, float] = {}  # when each server last went without warning, outside a backup's gap
        self.story: list[str] = []
        self.failures: list[str] = []
        self.digest = hashlib.sha256()  # of all that was published, and when

    def tell(self, text: str) -> None:
        process = CURRENT.get()
        if process is None or not process.dead:
            self.story.append(f"{self.loop.time():8.3f} s  {f'{process.name}: ' if process else ''}{text}")

    def fail(self, text: str) -> None:
        self.failures.append(text)
        self.story.append(f"{self.loop.time():8.3f} s  FAILED: {text}")
