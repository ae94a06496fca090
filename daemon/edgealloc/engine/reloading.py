"""New settings and a new servers file, applied to a running engine in slices."""

from collections.abc import Iterator, Sequence

from edgealloc.core.events import Announce, Retune, Review
from edgealloc.core.model import ServerSpec
from edgealloc.settings.schema import Settings
from edgealloc.system.host import host

from .engine import Engine, Work
from .journal import Cause
from .recovery import model_record

_RELOAD = Cause("reload")
LIVE = (
    "policy", "move_cost", "level_cost", "hold_s", "serve_bonus", "rtt_loss", "rtt_ms_per_km", "servers", "encoding",
    "radius_m", "cloud_endpoint", "gateway_grace_s", "server_grace_s", "server_hold_s", "drain_rate", "limits",
    "max_in_flight", "publish_rate", "log_level", "log_format", "http_hosts", "http_token", "http_token_file",
    "coverage_margin_m", "rtt_margin_ms", "linger_s",
)  # fmt: skip


def reload(engine: Engine, settings: Settings, servers: Sequence[ServerSpec] | None) -> list[tuple[str, Work]]:
    """Return the work, each part with the topic whose turn it takes. Only settings in `LIVE` may differ."""
    old, fleet = engine.settings, engine.fleet
    engine.reconfigure(settings)
    edits = fleet.file_edits(servers) if servers is not None else {}
    work = [(engine.topics.server(name, "state"), fleet.apply_row(name, row, _RELOAD)) for name, row in edits.items()]
    return [*work, (f"{engine.topics.daemon}/reload", _retune(engine, old, settings))]


def _retune(engine: Engine, old: Settings, new: Settings) -> Iterator[None]:
    allocator, size = engine.allocator, host().slice_size
    if (old.policy, old.tuning()) != (new.policy, new.tuning()):
        yield from allocator.slices(Retune(new.policy, new.tuning(), at=engine.clock.wall, cause=_RELOAD), size)
        for name in [name for name, server in allocator.servers.items() if server.waiting]:
            if name in allocator.servers:
                yield from allocator.slices(Review([name], at=engine.clock.wall, cause=_RELOAD), size)
                yield
    if old.cloud_endpoint != new.cloud_endpoint:
        cloud = [user for user in allocator.users.values() if user.server is None]
        allocator.unannounced.update(cloud)
        for start in range(0, len(cloud), size):
            some = cloud[start : start + size]
            allocator.unannounced.difference_update(some)
            here = [user for user in some if allocator.users.get(user.id) is user]
            allocator.apply(Announce(here, at=engine.clock.wall, cause=_RELOAD))
            yield
    # Stored last, so that a start after a crash half-way still sees a difference, and finishes the work.
    if (record := model_record(new)) != model_record(old):
        engine.meta["model"] = record
