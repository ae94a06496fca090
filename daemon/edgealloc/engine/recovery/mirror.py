"""A standby's copy of the leader's state: an engine that decides nothing, and is told every commit."""

from collections import deque
from collections.abc import Iterable, Sequence

import msgspec

from edgealloc.core.events import Leave, Restore, Retune
from edgealloc.core.model import ServerSpec
from edgealloc.engine.context import RESTART, Clock
from edgealloc.engine.engine import Engine
from edgealloc.engine.output.repeats import RECENT
from edgealloc.settings.schema import Settings
from edgealloc.store.base import Kind, Store
from edgealloc.store.memory import MemoryStore
from edgealloc.store.records import HealthRecord, RevRecord, ServerRecord, decoded, model_record, read
from edgealloc.system.host import host

from .loading import META, USERS, restore_gateways, restore_shared, restore_users, saved_rooms, stored_users

_HEALTH, _SERVERS = msgspec.json.Decoder(HealthRecord), msgspec.json.Decoder(ServerRecord)
_KEPT: tuple[Kind, ...] = ("meta", "gateway", "ahead", "shared")  # needed only when taking over


class Mirror:
    """Follows the leader's commits, so that taking over needs no load."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.settings, self._name = settings, store.name
        engine = self.engine = Engine(settings, Clock(host().monotonic(), host().wall()), passive=True)
        self._kept = MemoryStore(store.name, ((kind, *row) for kind in _KEPT for row in store.load(kind)))
        self._recent: deque[str] = deque(maxlen=RECENT)
        # The leader applies a large change in slices. Until all have come, these are not as the store has them.
        self._unfinished: set[str] = set()
        self._unsure: set[str] = set()  # users
        for gateway_id in self._kept.tables["gateway"]:
            engine.gateways.stand_in(gateway_id)
        self._servers(store.load("health"), store.load("server"))
        restore_users(engine, store.name, stored_users(store), saved_rooms(store.name, store.load("room")))
        self._unsure.update(change.user.id for change in engine.allocator.changes())

    def _servers(self, health: Iterable[tuple[str, str]], servers: Iterable[tuple[str, str]]) -> None:
        engine, healths = self.engine, dict(decoded(self._name, "health", health, _HEALTH))
        for server_id, record in healths.items():
            engine.health.restore(server_id, record)
        for server_id, server in decoded(self._name, "server", servers, _SERVERS):
            self._unfinished.discard(server_id)
            self._unfinished |= engine.fleet.restore([(server_id, server)], ())
        for server_id in healths:
            for _ in engine.fleet.follow_health(server_id):
                pass

    def follow(self, rows: Sequence[tuple[Kind, str, str | None]]) -> None:
        """Apply one commit."""
        engine = self.engine
        engine.clock.now = host().monotonic()
        written: dict[Kind, list[tuple[str, str]]] = {"health": [], "server": [], "user": [], "room": []}
        for kind, key, value in rows:
            if kind == "user":
                self._forget_user(key)
            if kind in _KEPT:
                self._kept.commit({kind: {key: value and msgspec.Raw(value)}})
            if kind == "gateway":
                engine.gateways.stand_in(key)
            if kind == "health" and value is None:
                engine.health.forget(key)
            if kind in written and value is not None:
                written[kind].append((key, value))
        self._servers(written["health"], written["server"])
        ended = [key for kind, key, value in rows if kind == "room" and value is None]
        rooms = saved_rooms(self._name, written["room"])
        engine.allocator.apply(Restore((), rooms, ended, at=engine.clock.wall, cause=RESTART))
        self._unsure.update(change.user.id for change in engine.allocator.changes() if not change.left)
        restore_users(engine, self._name, decoded(self._name, "user", written["user"], USERS))
        self._unsure.update(change.user.id for change in engine.allocator.changes())
        self._recent.extend(key for key, _ in written["user"])
        for gateway_id in [key for kind, key, value in rows if kind == "gateway" and value is None]:
            engine.gateways.known.pop(gateway_id, None)
        engine.fleet.dirty.clear()
        engine.health.dirty.clear()
        engine.journal.take_room_records()

    def _forget_user(self, user_id: str) -> None:
        engine = self.engine
        self._unsure.discard(user_id)
        engine.journal.clears.pop(user_id, None)
        engine.owners.claims.drop(user_id)
        if gateway := engine.owners.of.pop(user_id, None):
            del gateway.users[user_id], engine.journal.revs[user_id]
            engine.journal.tally.leave(user_id, engine.clock.now)
            engine.allocator.apply(Leave(user_id, at_once=True))

    def difference(self, servers: Sequence[ServerSpec] | None) -> str | None:
        """Return what this daemon would have to repair before it could lead. A fresh load does that."""
        if dict(read(self._kept, "meta", META)).get("model") != model_record(self.settings):
            return "its levels, policy, cloud_endpoint or rtt_ms_per_km differ from the leader's"
        if servers is not None and self.engine.fleet.file_edits(servers):
            return "its servers file differs from the leader's"
        return None

    def take_over(self) -> Engine | None:
        """Return the engine, ready to decide; or None if the leader was in the middle of something."""
        engine, revs = self.engine, dict(read(self._kept, "meta", META)).get("rev")
        if self._unfinished or self._unsure or not isinstance(revs, RevRecord) or revs.renumber:
            return None
        engine.clock.now = host().monotonic()
        engine.take_revs(revs)
        restore_gateways(engine, self._kept)
        restore_shared(engine, self._kept)
        engine.allocator.apply(
            Retune(self.settings.policy, self.settings.tuning(), at=engine.clock.wall, cause=RESTART)
        )
        engine.repeats.restored = list(dict.fromkeys(reversed(self._recent)))
        engine.journal.tally.restart()
        return engine
