"""Publish as a gateway, or watch one user's assignment as a device. See docs/client.md."""

from edgealloc.errors import EdgeallocError
from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import BrokerError
from edgealloc.protocol.messages import Assignment

from ._device import watch
from ._gateway import Gateway

__all__ = ["Assignment", "Broker", "BrokerError", "EdgeallocError", "Gateway", "watch"]
