"""Be a gateway or a server, or watch one user's assignment as a device. See docs/client.md."""

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.wire import BrokerError
from edgealloc.protocol.messages import Assignment
from edgealloc.system.errors import EdgeallocError

from ._device import watch
from ._gateway import Gateway
from ._server import Server
from ._shared import SharedGateway
from ._subscription import Subscription

__all__ = [
    "Assignment",
    "Broker",
    "BrokerError",
    "EdgeallocError",
    "Gateway",
    "Server",
    "SharedGateway",
    "Subscription",
    "watch",
]
