"""The servers: updates from MQTT and from the servers file, and the pace of drains."""

from collections.abc import Iterable, Sequence

import msgspec
import structlog
from msgspec import UNSET

from edgealloc.core.allocator import Allocator
from edgealloc.core.model import Disc, ServerSpec, exact
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import ServerUpdate
from edgealloc.settings.schema import Settings
from edgealloc.store.records import ServerRecord

log = structlog.get_logger()
_PLACE = ("lat", "lon", "radius_m")
_REMOVED_KEPT = 10_000
_UNSTATED = -1  # in a row read before its resource existed, so that any amount counts as an edit


def _merged(old: ServerUpdate, update: ServerUpdate) -> ServerUpdate:
    given = {name: v for name in (*_PLACE, "status") if (v := getattr(update, name)) is not None}
    endpoint = old.endpoint if update.endpoint is UNSET else update.endpoint
    return msgspec.structs.replace(old, capacity=old.capacity | update.capacity, endpoint=endpoint, **given)


def _edits(old: ServerUpdate, new: ServerUpdate) -> ServerUpdate:
    edited = {name: getattr(new, name) for name in (*_PLACE, "endpoint") if getattr(new, name) != getattr(old, name)}
    return ServerUpdate(capacity={r: a for r, a in new.capacity.items() if old.capacity.get(r) != a}, **edited)


def _by_place(saved: tuple[str, ServerRecord]) -> tuple[int, float]:
    """In strips of about a kilometre, so that neighbours are restored together and lie together in memory."""
    fields = saved[1].fields
    return round((fields.lat or 0) * 100), fields.lon or 0


class Fleet:
    def __init__(self, allocator: Allocator, settings: Settings) -> None:
        self._allocator = allocator
        self._settings = settings
        self._resources = allocator.model.resources
        self._seqs: dict[str, int] = {}
        self._rows: dict[str, ServerSpec] = {}  # of the servers file, when it was last read
        # Remembered, so that neither a retained state nor the servers file brings one back.
        self._removed: dict[str, None] = {}
        self._credit: dict[str, float] = {}  # moves that each draining server may make now
        self.dirty: set[str] = set()

    @property
    def draining(self) -> list[str]:
        return list(self._credit)

    def knows(self, server_id: str) -> bool:
        return server_id in self._allocator.servers or server_id in self._removed

    def _fields(self, spec: ServerSpec) -> ServerUpdate:
        lat, lon, radius = (spec.disc.lat, spec.disc.lon, spec.disc.radius_m) if spec.disc else (None, None, None)
        capacity = dict(zip(self._resources, spec.capacity, strict=True))
        return ServerUpdate(lat, lon, radius, capacity, spec.endpoint, spec.status)

    def _spec(self, server_id: str, fields: ServerUpdate) -> ServerSpec:
        disc = None
        if fields.lat is not None and fields.lon is not None and fields.radius_m is not None:
            disc = Disc(fields.lat, fields.lon, fields.radius_m)
        capacity = tuple([fields.capacity.get(name, _UNSTATED) for name in self._resources])
        return ServerSpec(server_id, capacity, disc, fields.endpoint or None, fields.status or "up")

    def record(self, server_id: str) -> ServerRecord | None:
        if not self.knows(server_id):
            return None
        server, row = self._allocator.servers.get(server_id), self._rows.get(server_id)
        fields = self._fields(server.spec) if server else ServerUpdate(status="removed")
        fields.seq = self._seqs.get(server_id)
        return ServerRecord(server.number if server else 0, fields, self._fields(row) if row else None)

    def update(self, server_id: str, update: ServerUpdate) -> str:
        """Apply a message and return its outcome. Raise `FieldError` if it cannot be applied."""
        if update.seq is not None and update.seq <= self._seqs.get(server_id, 0):
            return "stale"
        server = self._allocator.servers.get(server_id)
        if server is None:
            if update.status == "removed":
                return "ignored"
            if missing := [name for name in self._resources if name not in update.capacity]:
                cause = f"{server_id} is not a known server, and a first message needs {', '.join(missing)}"
                raise FieldError("capacity", cause)
            if len(self._allocator.servers) >= (limit := self._settings.limits.servers):
                raise FieldError("server", f"there are {limit} servers, which is the limit (limits.servers)")
        fields = _merged(self._fields(server.spec) if server else ServerUpdate(), update)
        missing = [name for name in _PLACE if getattr(fields, name) is None]
        if 0 < len(missing) < len(_PLACE):
            raise FieldError(missing[0], "is missing; a first position needs lat, lon and radius_m")
        if update.seq is not None:
            self._seqs[server_id] = update.seq
        self._allocator.state.cause = "server", server_id, None
        self._set(self._spec(server_id, fields))
        self.dirty.add(server_id)
        return "applied"

    def _set(self, spec: ServerSpec, number: int | None = None) -> None:
        self._allocator.set_server(spec, number)
        if spec.status == "draining":
            self._credit.setdefault(spec.id, 0.0)
        else:
            self._credit.pop(spec.id, None)
        self._removed.pop(spec.id, None)
        if spec.status == "removed":
            self._removed[spec.id] = None
            if len(self._removed) > _REMOVED_KEPT:
                oldest = next(iter(self._removed))
                for table in (self._removed, self._seqs, self._rows):
                    table.pop(oldest, None)
                self.dirty.add(oldest)

    def restore(self, saved: Iterable[tuple[str, ServerRecord]], listed: Sequence[ServerSpec]) -> None:
        """Take the stored servers. Where one is as `listed` in the file, the two share their memory."""
        lacking, rows = set(), {spec.id: spec for spec in listed}
        for server_id, record in sorted(saved, key=_by_place):
            fields = record.fields
            for name, resource in self._settings.resources.items():
                if name not in fields.capacity and fields.status != "removed":
                    fields.capacity[name] = exact(resource.capacity or 0)
                    self.dirty.add(server_id)
                    if resource.capacity is None and server_id not in rows:
                        lacking.add(name)
            spec = self._spec(server_id, fields)
            spec = rows[server_id] if spec == rows.get(server_id) else spec
            self._set(spec, record.number)
            if fields.seq is not None:
                self._seqs[spec.id] = fields.seq
            if record.in_file is not None:
                self._rows[spec.id] = spec if record.in_file == fields else self._spec(spec.id, record.in_file)
        if lacking:
            log.warning("stored servers have none of a new resource until they say so", resources=sorted(lacking))

    def apply_file(self, servers: Sequence[ServerSpec]) -> None:
        """Apply what has been edited in the servers file since it was last read, and nothing else."""
        gone, self._rows = self._rows, {row.id: row for row in servers}
        for row in servers:
            last, spec = gone.pop(row.id, None), row
            if row == last:
                continue
            if server := self._allocator.servers.get(row.id):
                edits = _edits(self._fields(last) if last else ServerUpdate(endpoint=None), self._fields(row))
                spec = self._spec(row.id, _merged(self._fields(server.spec), edits))
            self._set(spec)
            self.dirty.add(row.id)
        for row in gone.values():
            self._set(ServerSpec(row.id, (0,) * len(self._resources), status="removed"))
            self.dirty.add(row.id)

    def drain(self, elapsed_s: float) -> None:
        rate = self._settings.drain_rate
        for server_id, credit in self._credit.items():
            credit += min(elapsed_s, 0.25) * rate  # no burst after a pause
            self._allocator.state.cause = "drain", server_id, None
            while credit >= 1 and self._allocator.drain(server_id):
                credit -= 1
            self._credit[server_id] = min(credit, 1.0)
