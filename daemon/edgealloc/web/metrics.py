"""Prometheus metrics, read from the daemon's state at each scrape. None is labelled by user."""

from collections.abc import Callable, Iterable
from functools import partial

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.core.entities import Server
from edgealloc.service.daemon import Daemon
from edgealloc.service.pipeline import Pipeline

from .frame import slices
from .views import occupancy, utilisation


class _Families:
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def _text(families: Iterable[Metric]) -> bytes:
    return generate_latest(_Families(families))


def _families(pipeline: Pipeline) -> Iterable[Metric]:
    engine = pipeline.engine
    allocator = engine.allocator
    events = CounterMetricFamily("edgealloc_events", "Events by type and outcome.", labels=["type", "outcome"])
    # Series that alerts watch exist from the start, so that their first rise shows.
    for labels, count in sorted({("invalid", "refused"): 0, ("invalid", "failed"): 0, **engine.outcomes}.items()):
        events.add_metric(labels, count)
    yield events
    users = GaugeMetricFamily("edgealloc_users", "Users by level, or in the cloud.", labels=["level"])
    for level, count in zip(allocator.model.levels, allocator.state.counts, strict=True):
        users.add_metric([level.name], count)
    users.add_metric(["cloud"], len(allocator.users) - allocator.served)
    yield users
    for name, text, value in (
        ("qoe", "Total QoE.", allocator.total_qoe),
        ("backlog", "Messages received and not yet acknowledged.", len(pipeline.inbox)),
        ("unpublished", "Committed changes and notices not yet sent.", len(pipeline.outbox)),
        ("servers", "Known servers.", len(allocator.servers)),
        ("gateways", "Known gateways.", len(engine.gateways.known)),
        ("draining_users", "Users on draining servers.", sum(allocator.servers[s].size for s in engine.fleet.draining)),
    ):
        yield GaugeMetricFamily(f"edgealloc_{name}", text, value)
    for name, text, value in (
        ("moves", "Moves of a user from one server to another.", engine.journal.moves),
        ("level_changes", "Changes of a user's level on its server.", engine.journal.level_changes),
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
    return parts


async def render(daemon: Daemon) -> bytes:
    ready = GaugeMetricFamily("edgealloc_ready", "1 when subscribed and able to commit.", daemon.problem() is None)
    leader = GaugeMetricFamily("edgealloc_leader", "1 on the leader, 0 on a standby.", daemon.role == "leader")
    timings = list(daemon.timings.registry.collect())
    for family in timings:
        family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
    parts = [_text([ready, leader, *timings])]
    if daemon.pipeline is not None:
        allocator = daemon.pipeline.engine.allocator
        parts.append(_text(_families(daemon.pipeline)))
        servers = list(allocator.servers.values())
        parts += await _by_server(
            "utilisation", "Used share of the tightest resource.", servers, partial(utilisation, allocator.model)
        )
        parts += await _by_server("occupancy", "Users, as a share of the most that fit.", servers, occupancy)
    return b"".join(parts)
