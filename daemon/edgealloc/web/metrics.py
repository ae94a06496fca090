"""Prometheus metrics, read from the daemon's state at each scrape. None is labelled by user."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.core.entities import Server
from edgealloc.service.daemon import Daemon
from edgealloc.service.pipeline import Pipeline

from .frame import slices
from .views import occupancy, utilisation


class _Families:
    """Metrics that are already collected, in the shape that the Prometheus client renders."""

    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def _text(families: Iterable[Metric]) -> bytes:
    return generate_latest(_Families(families))


def _level_label(name: str, names: list[str]) -> str:
    """`cloud` stands for the cloud, so a level of that name gets another."""
    if name == "cloud":
        name = "cloud_level"
        while name in names:
            name += "_"
    return name


def _families(pipeline: Pipeline) -> Iterable[Metric]:
    engine = pipeline.engine
    allocator, limit = engine.allocator, engine.settings.limits.server_series
    events = CounterMetricFamily("edgealloc_events", "Events by type and outcome.", labels=["type", "outcome"])
    # Series that alerts watch exist from the start, so that their first rise shows.
    for labels, count in sorted({("invalid", "refused"): 0, ("invalid", "failed"): 0, **engine.outcomes}.items()):
        events.add_metric(labels, count)
    yield events
    names, tally = [level.name for level in allocator.model.levels], engine.journal.tally
    users = GaugeMetricFamily("edgealloc_users", "Users by level, or in the cloud.", labels=["level"])
    for level, count in zip(allocator.model.levels, allocator.counts, strict=True):
        users.add_metric([_level_label(level.name, names)], count)
    users.add_metric(["cloud"], len(allocator.users) - allocator.served)
    yield users
    left_out = GaugeMetricFamily("edgealloc_members_left_out", "Members of rooms in the cloud.", labels=["reason"])
    rooms = [room for room in allocator.rooms.values() if len(room.served) < len(room.members)]
    reasons = Counter[str | None](user.reason for room in rooms for user in room.members)
    for reason in ("no_coverage", "no_match", "room_elsewhere", "room_full"):
        left_out.add_metric([reason], reasons[reason])
    yield left_out
    for name, text, counts in (("users", "Users", tally.users), ("served", "Users on a server", tally.served)):
        by_priority = GaugeMetricFamily(f"edgealloc_priority_{name}", f"{text}, by priority.", labels=["priority"])
        for priority in sorted({"1", *tally.users}):
            by_priority.add_metric([priority], counts[priority])
        yield by_priority
    for name, text, value in (
        ("qoe", "Total QoE.", allocator.total_qoe),
        ("backlog", "Messages received and not yet acknowledged.", len(pipeline.inbox)),
        ("event_delay_seconds", "From a gateway's publish until the event's turn.", pipeline.markers.delay_s),
        ("unpublished", "Committed changes and notices not yet sent.", len(pipeline.outbox)),
        ("servers", "Known servers.", len(allocator.servers)),
        ("servers_offline", "Servers that say, or show by silence, that they are offline.", len(engine.health.offline)),
        ("servers_held", "Offline servers whose users stay because many went together.", engine.health.held),
        ("servers_unlisted", "Servers past limits.server_series.", max(0, len(allocator.servers) - limit)),
        ("demand_factor", "By how much demands look understated, or 1.", engine.fleet.loads.understatement() or 1),
        ("rooms", "Rooms.", len(allocator.rooms)),
        ("kept_seats", "Seats kept for expected members of rooms.", allocator.kept_seats),
        ("gateways", "Known gateways.", len(engine.gateways.known)),
        ("draining_users", "Users on draining servers.", sum(allocator.servers[s].size for s in engine.fleet.draining)),
    ):
        yield GaugeMetricFamily(f"edgealloc_{name}", text, value)
    for name, text, value in (
        ("moves", "Moves of a user from one server to another.", engine.journal.moves),
        ("room_moves", "Moves of a room from one server to another.", allocator.room_moves),
        ("level_changes", "Changes of a user's level on its server.", engine.journal.level_changes),
        ("stays", "Stays that have begun.", tally.stays),
        ("changes", "Changes of a user's server or level that it already had.", tally.changes),
        ("changes_undone", "Changes that the next one reversed within hold_s.", tally.undone),
        ("cloud_waits", "Spells in the cloud that have ended.", tally.waits),
        ("cloud_wait_seconds", "Their summed length.", tally.waited_s),
        ("published", "Assignments and clears published.", pipeline.outbox.published),
        ("unreported_errors", "Bad inputs counted and not answered one by one.", engine.complaints.unreported),
        ("overflows", "Messages passed over because the backlog was full.", pipeline.inbox.dropped),
    ):
        yield CounterMetricFamily(f"edgealloc_{name}", text, value)


async def _by_server(name: str, text: str, servers: list[Server], value: Callable[[Server], float]) -> list[bytes]:
    parts: list[bytes] = []
    async for some in slices(servers, 300):
        gauge = GaugeMetricFamily(f"edgealloc_server_{name}", text, labels=["server"])
        for server in some:
            gauge.add_metric([server.id], value(server))
        lines = _text([gauge])
        parts.append(lines.split(b"\n", 2)[2] if parts else lines)  # HELP and TYPE only once
    return parts or [_text([GaugeMetricFamily(f"edgealloc_server_{name}", text, labels=["server"])])]


async def render(daemon: Daemon) -> bytes:
    ready = GaugeMetricFamily("edgealloc_ready", "1 when subscribed and able to commit.", daemon.problem() is None)
    leader = GaugeMetricFamily("edgealloc_leader", "1 on the leader, 0 on a standby.", daemon.leadership.in_term)
    standing_by = GaugeMetricFamily("edgealloc_standing_by", "1 while another daemon leads.", daemon.standing_by)
    timings = list(daemon.timings.registry.collect())
    for family in timings:
        family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
    standby = daemon.standby
    warm = GaugeMetricFamily("edgealloc_standby_warm", "1 on a standby that could lead at once.", not standby.trouble)
    lag = GaugeMetricFamily(
        "edgealloc_standby_lag_seconds", "Since a standby last had every commit.", standby.lag_s or 0
    )
    parts = [_text([ready, leader, standing_by, warm, lag, *timings])]
    if daemon.pipeline is not None:
        allocator, loads = daemon.pipeline.engine.allocator, daemon.pipeline.engine.fleet.loads
        parts.append(_text(_families(daemon.pipeline)))
        servers = list(islice(allocator.servers.values(), daemon.settings.limits.server_series))
        parts += await _by_server(
            "utilisation", "Used share of the tightest resource.", servers, partial(utilisation, allocator.model)
        )
        parts += await _by_server("occupancy", "Users, as a share of the most that fit.", servers, occupancy)
        latest = {server.id: load for server in servers if (load := loads.reading(server.id)) is not None}
        parts += await _by_server("usable_share", "Of the stated capacity.", servers, lambda s: loads.share(s.id))
        measured = [server for server in servers if server.id in latest]
        parts += await _by_server("measured_load", "Its last reading.", measured, lambda server: latest[server.id])
    return b"".join(parts)
