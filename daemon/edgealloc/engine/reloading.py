"""Which settings can change while the daemon runs, and what a change means for its users."""

from collections.abc import Iterator

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Announce, Retune, Review
from edgealloc.settings.schema import Settings
from edgealloc.system.host import host

from .context import RELOAD, Clock

LIVE = (
    "policy", "move_cost", "level_cost", "hold_s", "serve_bonus", "rtt_loss", "rtt_ms_per_km", "servers", "encoding",
    "radius_m", "cloud_endpoint", "gateway_grace_s", "server_grace_s", "server_hold_s", "drain_rate", "limits",
    "max_in_flight", "publish_rate", "log_level", "log_format", "http_hosts", "http_token", "http_token_file",
    "coverage_margin_m", "rtt_margin_ms", "linger_s", "room_wait_s", "ca_file", "cert_file", "key_file",
    "target_load", "record_days",
)  # fmt: skip


def retune(allocator: Allocator, clock: Clock, old: Settings, new: Settings) -> Iterator[None]:
    size = host().slice_size
    if (old.policy, old.tuning()) != (new.policy, new.tuning()):
        yield from allocator.slices(Retune(new.policy, new.tuning(), at=clock.wall, cause=RELOAD), size)
        for name in [name for name, server in allocator.servers.items() if server.waiting]:
            if name in allocator.servers:
                yield from allocator.slices(Review([name], at=clock.wall, cause=RELOAD), size)
                yield
    if old.cloud_endpoint != new.cloud_endpoint:
        cloud = [user for user in allocator.users.values() if user.server is None]
        allocator.unannounced.update(cloud)
        for start in range(0, len(cloud), size):
            some = cloud[start : start + size]
            allocator.unannounced.difference_update(some)
            here = [user for user in some if allocator.users.get(user.id) is user]
            allocator.apply(Announce(here, at=clock.wall, cause=RELOAD))
            yield
