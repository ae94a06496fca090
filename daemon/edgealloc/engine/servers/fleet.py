"""The servers: updates from MQTT and from the servers file, and the pace of drains.

A server's spec here has the status that the operator wants. The core gets one status that also allows for its health,
and only the usable share of its capacity.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from math import inf, nextafter
from typing import NamedTuple

import structlog
from msgspec import UNSET
from msgspec.structs import replace

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Describe, Drain, Review
from edgealloc.core.model import Disc, ServerSpec, Status, exact
from edgealloc.engine.context import RESTART, Cause, Context
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.server_state import ServerUpdate
from edgealloc.protocol.stages import Stage, stage_in
from edgealloc.store.records import ServerRecord
from edgealloc.system.host import host

from .health import Health
from .life import ALLOWS, ANNOUNCED, BY_RESTRICTION, LIVE, State
from .loads import Loads
from .reports import Reports
from .rosters import Rosters

log = structlog.get_logger()
_PLACE = ("lat", "lon", "radius_m")
_OPENING = ("up", "cordoned", "draining")  # the statuses of a server that runs
_BOOTING_S = 1800  # `scale` gives up on a boot by itself, so this counts only if that process is gone
_REMOVED_KEPT = 10_000
_UNSTATED = -1  # in a row read before its resource existed, so that any amount counts as an edit


class StatusOrigin(NamedTuple):
    """Who set a server's status, and when."""

    by: str | None = None  # None: an operator
    at: float = 0.0  # Unix time; it rises with each setting, so that a later one can be made to depend on it


def _merged(old: ServerUpdate, update: ServerUpdate) -> ServerUpdate:
    names = (*_PLACE, "status", "labels", "cost_per_hour")
    given = {name: value for name in names if (value := getattr(update, name)) is not None}
    endpoint = old.endpoint if update.endpoint is UNSET else update.endpoint
    return replace(old, capacity=old.capacity | update.capacity, endpoint=endpoint, **given)


def _edits(old: ServerUpdate, new: ServerUpdate, now: ServerUpdate) -> ServerUpdate:
    """Return what differs between two rows. A label is a field of its own, so the others stay as they are `now`."""
    names = (*_PLACE, "endpoint", "status", "cost_per_hour")
    edited = {name: getattr(new, name) for name in names if getattr(new, name) != getattr(old, name)}
    was, listed = set(old.labels or ()), set(new.labels or ())
    touched = {name for name, _ in was ^ listed}
    labels = {name: value for name, value in now.labels or () if name not in touched} | dict(listed - was)
    capacity = {r: a for r, a in new.capacity.items() if old.capacity.get(r) != a}
    return ServerUpdate(capacity=capacity, labels=tuple(sorted(labels.items())), **edited)


class Fleet:
    """Keeps what each server is, from its reports, its operator and the servers file, and tells the core."""

    def __init__(self, allocator: Allocator, context: Context, health: Health, rosters: Rosters) -> None:
        self._allocator, self._clock, self._health, self._rosters = allocator, context.clock, health, rosters
        self._context, self.loads = context, Loads(context, health)
        self._resources = allocator.model.resources
        self._slice = host().slice_size
        self.specs: dict[str, ServerSpec] = {}
        self._origins: dict[str, StatusOrigin] = {}
        self._reports: dict[str, Reports] = {}
        self._with_roster: set[str] = set()
        self._rows: dict[str, ServerSpec] = {}  # of the servers file, when it was last read
        # Remembered, so that neither a retained state nor the servers file brings one back.
        self._removed: dict[str, None] = {}
        self._credit: dict[str, float] = {}  # moves that each draining server may make now
        self.unfinished: set[str] = set()
        self.dirty: set[str] = set()

    @property
    def draining(self) -> list[str]:
        return list(self._credit)

    @property
    def booting(self) -> int:
        """How many of the offline servers a program has only just brought up."""
        return sum(map(self.is_booting, self._health.offline))

    def is_booting(self, offline_id: str) -> bool:
        recent = self.status_origin(offline_id).at > self._clock.wall - _BOOTING_S
        return recent and self._stage(offline_id) is Stage.BOOTING

    def _stage(self, server_id: str) -> Stage | None:
        return stage_in(self.specs[server_id].status, self.status_origin(server_id).by)

    def knows(self, server_id: str) -> bool:
        return server_id in self.specs or server_id in self._removed

    def status_origin(self, server_id: str) -> StatusOrigin:
        return self._origins.get(server_id) or StatusOrigin()

    def _fields(self, spec: ServerSpec) -> ServerUpdate:
        lat, lon, radius = (spec.disc.lat, spec.disc.lon, spec.disc.radius_m) if spec.disc else (None, None, None)
        capacity = dict(zip(self._resources, spec.capacity, strict=True))
        labels, cost = spec.labels or None, spec.cost_per_hour
        return ServerUpdate(lat, lon, radius, capacity, spec.endpoint, spec.status, labels=labels, cost_per_hour=cost)

    def _spec(self, server_id: str, fields: ServerUpdate) -> ServerSpec:
        disc = None
        if fields.lat is not None and fields.lon is not None and fields.radius_m is not None:
            disc = Disc(fields.lat, fields.lon, fields.radius_m)
        capacity = tuple([fields.capacity.get(name, _UNSTATED) for name in self._resources])
        status: Status = "parked" if fields.parked else fields.status or "up"
        cost = 1.0 if fields.cost_per_hour is None else fields.cost_per_hour
        return ServerSpec(server_id, capacity, disc, fields.endpoint or None, status, fields.labels or (), cost)

    def record(self, server_id: str) -> ServerRecord | None:
        if not self.knows(server_id):
            return None
        spec, row, life = self.specs.get(server_id), self._rows.get(server_id), self._health.of.get(server_id)
        server, reports = self._allocator.servers.get(server_id), self._reports.get(server_id, Reports())
        fields = self._fields(spec) if spec else ServerUpdate(status="removed")
        fields.seq, fields.boot, fields.started = reports.seq or None, reports.boot, reports.started
        fields.heartbeat_s = (life and life.heartbeat_s) or None
        fields.roster = server_id in self._with_roster or None
        fields.leaving = self._health.state(server_id) in ANNOUNCED or None
        fields.healthy = self._health.healthy(server_id)
        fields.status_by, fields.status_at = self.status_origin(server_id)
        number, unfinished = server.number if server and spec else 0, server_id in self.unfinished
        in_file = self._fields(row) if row else None
        for each in filter(None, (fields, in_file)):
            each.status, each.parked = ("draining", True) if each.status == "parked" else (each.status, False)
        return ServerRecord(number, fields, in_file, reports.retired, unfinished, self.loads.share(server_id))

    # Reports

    def is_repeat(self, server_id: str, update: ServerUpdate) -> bool:
        """Return whether this is the last numbered report again, which needs no answer."""
        reports, spec = self._reports.get(server_id), self.specs.get(server_id)
        if reports is None or spec is None or (update.boot, update.seq) != (reports.boot, reports.seq):
            return False
        return self._spec(server_id, _merged(self._fields(spec), update)) == spec

    def check_order(self, server_id: str, update: ServerUpdate) -> None:
        """Raise `FieldError` if a later report has been applied."""
        if update.seq is not None and server_id in self._reports:
            self._reports[server_id].check_age(update.boot, update.started, self._clock.now)
            self._reports[server_id].check(update.boot, update.seq)

    def may_overlap(self, server_id: str) -> bool:
        """Return whether an earlier run may still be running beside the present one."""
        return server_id in self._reports and self._clock.now < self._reports[server_id].overlaps_until

    def update(self, server_id: str, update: ServerUpdate) -> Generator[None, None, str]:
        """Apply a report and return its outcome. Raise `FieldError`, before any change, if it cannot be applied."""
        old = self.specs.get(server_id)
        if old is None:
            if update.status == "removed":
                return "ignored"
            if update.status and update.is_operators:
                raise FieldError("capacity", f"{server_id} is not a known server", "unknown_server")
            if missing := [name for name in self._resources if name not in update.capacity]:
                cause = f"{server_id} is not a known server, and a first message needs {', '.join(missing)}"
                raise FieldError("capacity", cause, "unknown_server")
            if len(self.specs) >= (limit := self._context.settings.limits.servers):
                raise FieldError(
                    "server", f"there are {limit} servers, which is the limit (limits.servers)", "over_limit"
                )
        if update.if_status_at not in (None, self.status_origin(server_id).at):
            return "stale"
        if old and update.status in _OPENING and not update.status_by and (stage := self._stage(server_id)):
            if update.status == "up" and not update.is_operators:  # the server repeats that with its beats
                update = replace(update, status=None)
            elif stage is Stage.STOPPING and update.is_operators:
                raise FieldError("status", "scale is stopping this server; to overrule it, set it down first")
        fields = _merged(self._fields(old) if old else ServerUpdate(), update)
        missing = [name for name in _PLACE if getattr(fields, name) is None]
        if 0 < len(missing) < len(_PLACE):
            raise FieldError(missing[0], "is missing; a first position needs lat, lon and radius_m")
        spec = self._spec(server_id, fields)
        if server_id in self._removed and self._health.state(server_id) not in LIVE:  # this is not the one that died
            self._health.forget(server_id)
        # A server that repeats its status with every beat sets nothing.
        if update.status and (update.is_operators or update.status_by or update.status != (old or spec).status):
            self._sign(server_id, update.status_by)
        if stage_in(spec.status, update.status_by) in (Stage.STOPPED, Stage.FAILED):
            self._health.switched_off(server_id)
        reports = self._reports.get(server_id)
        was_unhealthy = self._health.healthy(server_id) is False
        if update.boot is not None and update.boot != (reports and reports.boot):
            self._health.new_run(server_id)
        # A heartbeat that changes nothing but its seq is not worth a write.
        if self._note(server_id, update) or spec != old or (update.seq and not self._health.word(server_id)):
            self.dirty.add(server_id)
        if was_unhealthy != (self._health.healthy(server_id) is False):
            log.info(f"a server's service is {'healthy again' if was_unhealthy else 'unhealthy'}", server=server_id)
        if was_unhealthy:  # this report may have ended that
            self._health.hear(server_id)
        yield from self._set(spec, Cause("server", server_id))
        load, server = update.measured_load, self._allocator.servers.get(server_id)
        if load is not None and server is not None and self.loads.hear(server_id, load, server, spec):
            yield from self.follow_share(server_id)
        return "applied"

    def _sign(self, server_id: str, by: str | None) -> None:
        at = max(self._clock.wall, nextafter(self.status_origin(server_id).at, inf))
        self._origins[server_id] = StatusOrigin(by, at)
        self.dirty.add(server_id)

    def _note(self, server_id: str, update: ServerUpdate) -> bool:
        """Take what a report says beside the spec. Return whether any of it but the seq is news."""
        news, life = False, self._health.of.get(server_id)
        if update.seq is not None or update.boot is not None:
            reports = self._reports.setdefault(server_id, Reports())
            news = update.boot != reports.boot or bool(update.seq and not reports.seq)
            reports.record(update, self._clock.now)
        if update.healthy is not None and update.healthy != self._health.healthy(server_id):
            self._health.say_healthy(server_id, healthy=update.healthy)
            news = True
        if update.heartbeat_s is not None and update.heartbeat_s != (life.heartbeat_s if life else 0):
            self._health.expect_beats(server_id, update.heartbeat_s)
            news = True
        if update.roster is not None and update.roster != (server_id in self._with_roster):
            self._with_roster ^= {server_id}
            self._rosters.want(server_id, update.roster)
            news = True
        if update.leaving is not None and update.leaving != (self._health.state(server_id) in ANNOUNCED):
            self._health.say_leaving(server_id, leaving=update.leaving)
            self._rosters.owe(server_id)  # which confirms it
            news = True
        return news

    def say_health(self, server_id: str, *, online: bool, retained: bool) -> Iterator[None]:
        was_away = self._health.state(server_id) in (State.DEPARTING, State.LEFT)
        self._health.say(server_id, online=online, retained=retained)
        if online:
            self._rosters.owe(server_id)
            if was_away and self._reports.get(server_id, Reports()).boot is None:  # all that shows of a new run
                self._health.say_leaving(server_id, leaving=False)
                self.dirty.add(server_id)
        elif server_id in self._reports:
            self._reports[server_id].lives_until = -inf
        yield from self.follow_health(server_id)

    # The core's view

    def follow_health(self, server_id: str) -> Iterator[None]:
        if spec := self.specs.get(server_id):
            yield from self._set(spec, Cause("health", server_id))

    def follow_share(self, server_id: str) -> Iterator[None]:
        if spec := self.specs.get(server_id):
            self.dirty.add(server_id)
            log.info("usable share changed", server=server_id, share=self.loads.share(server_id))
            yield from self._set(spec, Cause("load", server_id))

    def follow_time(self, server_id: str) -> Iterator[None]:
        """One that has come back and stayed up counts as new capacity."""
        server = self._allocator.servers.get(server_id)
        if server and server.size and ALLOWS[self._health.state(server_id)] == "down":
            log.warning("taking the users off an offline server", server=server_id, users=server.size)
        yield from self.follow_health(server_id)
        if server_id in self.specs and self._health.state(server_id) is State.ONLINE:
            event = Review([server_id], pull=True, at=self._clock.wall, cause=Cause("health", server_id))
            yield from self._allocator.slices(event, self._slice)

    def _set(self, spec: ServerSpec, cause: Cause, number: int | None = None) -> Iterator[None]:
        before = self.specs.get(spec.id)
        self._keep(spec)
        state, server, status = self._health.state(spec.id), self._allocator.servers.get(spec.id), spec.status
        if status == "parked":  # after a restart its users are still to be loaded, so only `drain` finds it empty
            status = "draining" if cause is RESTART or spec.id in self._credit or (server and server.size) else "down"
        status = max(status, ALLOWS[state], key=BY_RESTRICTION.index)
        shown = spec if status == spec.status else replace(spec, status=status)
        shown = self.loads.scale.usable(shown, self.loads.share(spec.id))
        if status == "draining":
            self._credit.setdefault(spec.id, 0.0)
        else:
            self._credit.pop(spec.id, None)
        if server is None or server.spec != shown:
            resuming = spec == before and state is State.RETURNED
            event = Describe(shown, number, resuming, at=self._clock.wall, cause=cause)
            for _ in self._allocator.slices(event, self._slice):
                if spec.id not in self.unfinished:
                    self.unfinished.add(spec.id)
                    self.dirty.add(spec.id)
                yield
        if spec.id in self.unfinished:
            self.unfinished.remove(spec.id)
            self.dirty.add(spec.id)

    def _keep(self, spec: ServerSpec) -> None:
        self._removed.pop(spec.id, None)
        self._health.follow_status(spec.id, spec.status)
        if spec.status != "removed":
            self.specs[spec.id] = spec
            return
        self.specs.pop(spec.id, None)
        self._origins.pop(spec.id, None)
        self.loads.forget(spec.id)
        self._removed[spec.id] = None
        if len(self._removed) > _REMOVED_KEPT:
            oldest = next(iter(self._removed))
            for table in (self._removed, self._reports, self._rows):
                table.pop(oldest, None)
            self._with_roster.discard(oldest)
            self._health.forget(oldest)
            self._rosters.want(oldest, False)
            self.dirty.add(oldest)

    def drain(self, elapsed_s: float) -> None:
        rate = self._context.settings.drain_rate
        for server_id, credit in list(self._credit.items()):
            credit += min(elapsed_s, 0.25) * rate  # no burst after a pause
            server = self._allocator.servers[server_id]
            while credit >= 1 and (size := server.size) and server_id not in self.unfinished:
                self._allocator.apply(Drain(server_id, at=self._clock.wall, cause=Cause("drain", server_id)))
                if server.size == size:
                    break
                credit -= size - server.size  # a room takes the time of all its members
            self._credit[server_id] = min(credit, 1.0)
            if not server.size and self.specs[server_id].status == "parked" and server_id not in self.unfinished:
                del self._credit[server_id]
                for _ in self._set(self.specs[server_id], Cause("drain", server_id)):
                    pass

    # The store and the servers file

    def restore(self, saved: Iterable[tuple[str, ServerRecord]], listed: Sequence[ServerSpec]) -> set[str]:
        """Take the stored servers, and return those whose last change was cut short."""
        lacking, rows, cut_short = set(), {spec.id: spec for spec in listed}, set()
        for server_id, record in saved:
            fields = record.fields
            for name, resource in self._context.settings.resources.items():
                if name not in fields.capacity and fields.status != "removed":
                    fields.capacity[name] = exact(resource.capacity or 0)
                    self.dirty.add(server_id)
                    if resource.capacity is None and server_id not in rows:
                        lacking.add(name)
            spec = self._spec(server_id, fields)
            spec = rows[server_id] if spec == rows.get(server_id) else spec  # then the two share their memory
            self._reports.pop(server_id, None)
            self._rows.pop(server_id, None)
            unsaid = {"heartbeat_s": 0, "roster": False, "leaving": False}
            self._note(
                server_id, replace(fields, **{key: getattr(fields, key) or none for key, none in unsaid.items()})
            )
            if fields.healthy is None and server_id in self._health.of:
                self._health.say_healthy(server_id, healthy=None)
            if fields.status_at:
                self._origins[server_id] = StatusOrigin(fields.status_by, fields.status_at)
            self.loads.restore(server_id, record.usable_share)
            if record.retired:
                self._reports[server_id].retired = record.retired
            for _ in self._set(spec, RESTART, record.number):
                pass
            if record.in_file is not None:
                self._rows[spec.id] = spec if record.in_file == fields else self._spec(spec.id, record.in_file)
            if record.unfinished:
                cut_short.add(server_id)
        if lacking:
            log.warning("stored servers have none of a new resource until they say so", resources=sorted(lacking))
        self.dirty |= cut_short
        return cut_short

    def file_edits(self, servers: Sequence[ServerSpec]) -> dict[str, ServerSpec | None]:
        """Return the rows that differ from when the servers file was last read; None for one that is gone."""
        gone: dict[str, ServerSpec | None] = dict.fromkeys(sorted(self._rows.keys() - {row.id for row in servers}))
        return {row.id: row for row in servers if row != self._rows.get(row.id)} | gone

    def apply_row(self, server_id: str, row: ServerSpec | None, cause: Cause) -> Iterator[None]:
        """Apply what has been edited in a row of the servers file, and nothing else."""
        last, spec = self._rows.pop(server_id, None), row
        if row is not None:
            self._rows[server_id] = row
            if server_id in self.specs:
                now = self._fields(self.specs[server_id])
                unlisted = ServerUpdate(endpoint=None, status="up", cost_per_hour=1.0)
                edits = _edits(self._fields(last) if last else unlisted, self._fields(row), now)
                if edits.status:
                    self._sign(server_id, None)
                spec = self._spec(server_id, _merged(now, edits))
        self.dirty.add(server_id)
        yield from self._set(spec or ServerSpec(server_id, (0,) * len(self._resources), status="removed"), cause)
