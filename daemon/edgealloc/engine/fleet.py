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


def _merged(old: ServerUpdate, update: ServerUpdate) -> ServerUpdate:
    given = {name: v for name in (*_PLACE, "status", "seq") if (v := getattr(update, name)) is not None}
    endpoint = old.endpoint if update.endpoint is UNSET else update.endpoint
    return msgspec.structs.replace(old, capacity=old.capacity | update.capacity, endpoint=endpoint, **given)


def _edits(old: ServerUpdate, new: ServerUpdate) -> ServerUpdate:
    edited = {name: getattr(new, name) for name in (*_PLACE, "endpoint") if getattr(new, name) != getattr(old, name)}
    return ServerUpdate(capacity={r: a for r, a in new.capacity.items() if old.capacity.get(r) != a}, **edited)


class Fleet:
    def __init__(self, allocator: Allocator, settings: Settings) -> None:
        self._allocator = allocator
        self._settings = settings
        self._resources = allocator.model.resources
        # The spec in the allocator is the truth; this is what the store needs beside it.
        self._extras: dict[str, tuple[int, int | None, bytes | None]] = {}  # number, seq, row of the file
        # Remembered, so that neither a retained state nor the servers file brings one back.
        self._removed: dict[str, None] = {}
        self._numbers = 0
        self._credit: dict[str, float] = {}  # moves that each draining server may make now
        self.dirty: set[str] = set()

    @property
    def draining(self) -> list[str]:
        return list(self._credit)

    def knows(self, server_id: str) -> bool:
        return server_id in self._extras

    def _fields(self, spec: ServerSpec) -> ServerUpdate:
        lat, lon, radius = (spec.disc.lat, spec.disc.lon, spec.disc.radius_m) if spec.disc else (None, None, None)
        return ServerUpdate(
            lat, lon, radius, dict(zip(self._resources, spec.capacity, strict=True)), spec.endpoint, spec.status
        )

    def record(self, server_id: str) -> ServerRecord | None:
        if server_id not in self._extras:
            return None
        number, seq, row = self._extras[server_id]
        server = self._allocator.servers.get(server_id)
        fields = self._fields(server.spec) if server else ServerUpdate(status="removed")
        fields.seq = seq
        return ServerRecord(number, fields, msgspec.json.decode(row, type=ServerUpdate) if row else None)

    def update(self, server_id: str, update: ServerUpdate) -> str:
        """Apply a message and return its outcome. Raise `FieldError` if it cannot be applied."""
        number, seq, row = self._extras.get(server_id, (self._numbers + 1, None, None))
        if seq is not None and update.seq is not None and update.seq <= seq:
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
        self._allocator.state.cause = "server", server_id, None
        self._set(server_id, fields, (number, update.seq or seq, row))
        self.dirty.add(server_id)
        return "applied"

    def _set(self, server_id: str, fields: ServerUpdate, extras: tuple[int, int | None, bytes | None]) -> None:
        disc = None
        if fields.lat is not None and fields.lon is not None and fields.radius_m is not None:
            disc = Disc(fields.lat, fields.lon, fields.radius_m)
        capacity = tuple(fields.capacity.get(name, 0) for name in self._resources)
        self._allocator.set_server(
            ServerSpec(server_id, capacity, disc, fields.endpoint or None, fields.status or "up")
        )
        self._extras[server_id] = extras
        self._numbers = max(self._numbers, extras[0])
        if fields.status == "draining":
            self._credit.setdefault(server_id, 0.0)
        else:
            self._credit.pop(server_id, None)
        self._removed.pop(server_id, None)
        if fields.status == "removed":
            self._removed[server_id] = None
            if len(self._removed) > _REMOVED_KEPT:
                oldest = next(iter(self._removed))
                del self._removed[oldest], self._extras[oldest]
                self.dirty.add(oldest)

    def restore(self, saved: Iterable[tuple[str, ServerRecord]]) -> None:
        lacking = set()
        for server_id, record in sorted(saved, key=lambda item: item[1].number):
            fields = record.fields
            for name, resource in self._settings.resources.items():
                if name not in fields.capacity and fields.status != "removed":
                    fields.capacity[name] = exact(resource.capacity or 0)
                    self.dirty.add(server_id)
                    if resource.capacity is None:
                        lacking.add(name)
            row = msgspec.json.encode(record.in_file) if record.in_file else None
            self._set(server_id, fields, (record.number, fields.seq, row))
        if lacking:
            log.warning("stored servers have none of a new resource until they say so", resources=sorted(lacking))

    def apply_file(self, servers: Sequence[ServerSpec]) -> None:
        """Apply what has been edited in the servers file since it was last read, and nothing else."""
        for spec in servers:
            row = self._fields(spec)
            encoded = msgspec.json.encode(row)
            number, seq, last = self._extras.get(spec.id, (self._numbers + 1, None, None))
            if encoded == last:
                continue
            fields = row
            if server := self._allocator.servers.get(spec.id):
                edits = _edits(
                    msgspec.json.decode(last, type=ServerUpdate) if last else ServerUpdate(endpoint=None), row
                )
                fields = _merged(self._fields(server.spec), edits)
            self._set(spec.id, fields, (number, seq, encoded))
            self.dirty.add(spec.id)
        listed = {spec.id for spec in servers}
        for server_id, (number, seq, last) in list(self._extras.items()):
            if last is not None and server_id not in listed:
                self._set(server_id, ServerUpdate(status="removed"), (number, seq, None))
                self.dirty.add(server_id)

    def drain(self, elapsed_s: float) -> None:
        rate = self._settings.drain_rate
        for server_id, credit in self._credit.items():
            credit += min(elapsed_s, 0.25) * rate  # no burst after a pause
            self._allocator.state.cause = "drain", server_id, None
            while credit >= 1 and self._allocator.drain(server_id):
                credit -= 1
            self._credit[server_id] = min(credit, 1.0)
