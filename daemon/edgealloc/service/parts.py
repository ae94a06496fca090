"""What a daemon keeps from one term as leader to the next."""

from dataclasses import dataclass

from edgealloc.mqtt.broker import Broker
from edgealloc.store.base import Store
from edgealloc.system.host import Runner

from .hearing import Hearing
from .lease import Lease
from .role import Leadership
from .timings import Timings


@dataclass(frozen=True)
class Parts:
    """The daemon's long-lived parts, which each term is handed."""

    broker: Broker
    store: Store
    store_worker: Runner  # the thread for the store's loads and commits
    lease: Lease
    leadership: Leadership
    hearing: Hearing
    timings: Timings
