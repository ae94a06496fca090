"""What a client's arguments point at."""

from os import PathLike
from typing import TYPE_CHECKING

from edgealloc.mqtt.broker import Broker
from edgealloc.protocol.topics import prefix_problem
from edgealloc.settings.schema import EMBEDDED_ADDRESS
from edgealloc.system.errors import EdgeallocError

if TYPE_CHECKING:
    from edgealloc.regions.routing import Router

DEFAULT_BROKER = f"mqtt://{EMBEDDED_ADDRESS}"


def as_broker(broker: str | Broker) -> Broker:
    return Broker(broker) if isinstance(broker, str) else broker


def resolve(
    broker: str | Broker, prefix: str, regions: str | PathLike[str] | None
) -> tuple[Broker, list[str], "Router | None"]:
    if problem := prefix_problem(prefix):
        raise ValueError(f"prefix: {problem}")
    router = None if regions is None else _router(regions)
    return as_broker(broker), router.prefixes if router else [prefix], router


def _router(regions: str | PathLike[str]) -> "Router":
    try:
        from edgealloc.regions.routing import Router
    except ImportError as error:
        raise EdgeallocError(f"regions need the full install of edgealloc, and {error.name} is missing") from None
    return Router.load(regions)
