"""What a client's arguments point at."""

from os import PathLike

from edgealloc.mqtt.broker import Broker
from edgealloc.protocol.topics import prefix_problem
from edgealloc.regions.routing import Router
from edgealloc.settings.schema import EMBEDDED_ADDRESS

DEFAULT_BROKER = f"mqtt://{EMBEDDED_ADDRESS}"


def resolve(
    broker: str | Broker, prefix: str, regions: str | PathLike[str] | None
) -> tuple[Broker, list[str], Router | None]:
    if problem := prefix_problem(prefix):
        raise ValueError(f"prefix: {problem}")
    router = None if regions is None else Router.load(regions)
    return (Broker(broker) if isinstance(broker, str) else broker, router.prefixes if router else [prefix], router)
