"""Prometheus metrics, read from the daemon's state at each scrape. None is labelled by user."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from types import SimpleNamespace

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.core.entities import Server
from edgealloc.engine.engine import Engine
from edgealloc.service.daemon import Daemon
from edgealloc.service.pipeline import Pipeline

from .pacing import Work
from .views import condition, occupancy, rented, utilisation

_AT_ONCE = 100  # servers


def _text(families: Iterable[Metric]) -> bytes:
    return generate_latest(SimpleNamespace(collect=lambda: families))  # all that it needs of a registry


def _level_label(name: str, names: list[str]) -> str:
    """`cloud` stands for the cloud, so a level of that name gets another."""
    if name == "cloud":
        name = "cloud_level"
        while name in names:
            name += "_"
    return name


def _families(pipeline: Pipeline, left_out_by_reason: Counter[str]) -> Iterable[Metric]:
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
    for reason in ("no_coverage", "no_match", "room_elsewhere", "room_full"):
        left_out.add_metric([reason], left_out_by_reason[reason])
    yield left_out
    for name, text, counts in (("users", "Users", tally.users), ("served", "Users on a server", tally.served)):
        by_priority = GaugeMetricFamily(f"edgealloc_priority_{name}", f"{text}, by priority.", labels=["priority"])
        for priority in sorted({"1", *tally.users}):
            by_priority.add_metric([priority], counts[priority])
        yield by_priority
    fleet = rented(engine)
    for name, text, value in (
        ("qoe", "Total QoE.", allocator.total_qoe),
        ("backlog", "Messages received and not yet acknowledged.", len(pipeline.inbox)),
        ("event_delay_seconds", "From a gateway's publish until the event's turn.", pipeline.markers.delay_s),
        ("unpublished", "Committed changes and notices not yet sent.", len(pipeline.outbox)),
        ("servers", "Known servers.", len(allocator.servers)),
        ("servers_offline", "Servers that say, or show by silence, that they are offline.", len(engine.health.offline)),
        ("servers_held", "Offline servers whose users stay because many went together.", engine.health.held),
        ("servers_unlisted", "Servers past limits.server_series.", max(0, len(allocator.servers) - limit)),
        ("servers_booting", "Of the offline ones, those that `scale` has just started.", engine.fleet.booting),
        ("servers_parked", "Servers that are switched off on purpose.", fleet["parked"]),
        ("cost_per_hour", "Of the servers that are not parked.", fleet["cost_per_hour"]),
        ("demand_factor", "By how much demands look understated, or 1.", engine.fleet.loads.understatement() or 1),
        ("history_failing", "1 while the history cannot be written.", bool((r := pipeline.recording) and r.problem)),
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


async def _by_server(engine: Engine) -> bytes:
    allocator, loads, parts = engine.allocator, engine.fleet.loads, []
    servers = list(islice(allocator.servers.values(), engine.settings.limits.server_series))

    def lines(name: str, text: str, value: Callable[[Server], float | None], start: int) -> bytes:
        gauge = GaugeMetricFamily(f"edgealloc_server_{name}", text, labels=["server"])
        for server in servers[start : start + _AT_ONCE]:
            # A parked server has no series, so that none of them can raise an alert.
            if condition(engine, server) != "parked" and (reading := value(server)) is not None:
                gauge.add_metric([server.id], reading)
        return _text([gauge]).split(b"\n", 2)[2] if start else _text([gauge])  # only the first has HELP and TYPE

    for name, text, value in (
        ("utilisation", "Used share of the tightest resource.", partial(utilisation, allocator.model)),
        ("occupancy", "Share of its seats that are taken or kept.", occupancy),
        ("usable_share", "Of the stated capacity.", lambda server: loads.share(server.id)),
        ("measured_load", "Its last reading.", lambda server: loads.reading(server.id)),
    ):
        parts += await Work().map(partial(lines, name, text, value), range(0, len(servers) or 1, _AT_ONCE))
    return b"".join(parts)


async def render(daemon: Daemon) -> bytes:
    gauges = [
        GaugeMetricFamily(f"edgealloc_{name}", text, value)
        for name, text, value in (
            ("ready", "1 when subscribed and able to commit.", daemon.problem() is None),
            ("leader", "1 on the leader, 0 on a standby.", daemon.leadership.in_term),
            ("standing_by", "1 while another daemon leads.", daemon.standing_by),
            ("standby_warm", "1 on a standby that could lead at once.", not daemon.standby.trouble),
            ("standby_lag_seconds", "Since a standby last had every commit.", daemon.standby.lag_s or 0),
        )
    ]
    timings = list(daemon.timings.registry.collect())
    for family in timings:
        family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
    text = _text([*gauges, *timings])
    if (pipeline := daemon.pipeline) is None:
        return text
    rooms = list(pipeline.engine.allocator.rooms.values())
    members = (user for room in rooms if len(room.served) < len(room.members) for user in list(room.members))
    reasons = Counter[str](await Work().map(lambda user: user.reason, members))
    return text + _text(_families(pipeline, reasons)) + await _by_server(pipeline.engine)
