"""The core's laws Priority, Rest and No waste, judged from assignments and specs alone."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from math import inf

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import Server, User
from edgealloc.core.events import Tick
from edgealloc.core.model import NO_TERMS, Disc, ServerSpec
from edgealloc.store.base import Records
from edgealloc.store.records import RoomRecord, ServerRecord, UserRecord, read_place
from edgealloc_sim.live.audit import may_serve

from .world import World

REST_HOLDS = 8  # the promise of docs/policies.md
_EDGE_HOLDS = 1.2  # after its last report, `steady` may keep a user from a server that it is about to lose
_MOST_WAKES = 2000
Stored = Mapping[str, object]


class Priority:
    """Watches commits for a seat that goes to a user while one of a higher priority, who could use it, waits on."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._written_at: dict[str, float] = {}

    def check(self, users: Stored, servers: Stored, rooms: Stored, commit: Records) -> None:
        """The first three are what was stored before the commit."""
        world, changed = self._world, commit.get("user", {})
        self._written_at |= dict.fromkeys(changed, now := world.loop.time())
        # A commit holds many events. Only what has stood throughout is sure to have been so at the decision.
        if "server" in commit or "health" in commit or any(getattr(s, "unfinished", 0) for s in servers.values()):
            return
        settled = now - _EDGE_HOLDS * world.settings.hold_s * (world.setup.policy == "steady")
        gone = (users.get(name) for name, record in changed.items() if not getattr(record, "server", None))
        left = {user.terms.room for user in gone if isinstance(user, UserRecord) and user.server and user.terms}
        used_kept = {
            room.server
            for name, room in commit.get("room", {}).items()
            if isinstance(room, RoomRecord) and room.opened and 0 < room.kept < getattr(rooms.get(name), "kept", 0)
        }
        for name, seated in changed.items():
            if not (isinstance(seated, UserRecord) and seated.server) or getattr(users.get(name), "server", None):
                continue
            terms, server = seated.terms or NO_TERMS, servers[seated.server]
            assert isinstance(server, ServerRecord)
            # A kept seat is not free. Nor is that of a member who leaves a room that still waits for members.
            if isinstance(its := rooms.get(terms.room or ""), RoomRecord) and (
                its.kept or (its.opened is not None and terms.room in left)
            ):
                continue
            if seated.server in used_kept:  # it may have been a member, and have left the room within this commit
                continue
            for other, waiter in users.items():
                if isinstance(waiter, UserRecord) and not waiter.server and self._written_at.get(other, -inf) < settled:
                    own, room = waiter.terms or NO_TERMS, rooms.get((waiter.terms or NO_TERMS).room or "")
                    elsewhere = isinstance(room, RoomRecord) and room.server not in (None, seated.server)
                    if own.priority <= terms.priority or elsewhere or own.room in commit.get("room", ()):
                        continue
                    if may_serve(_spec(seated.server, server), read_place(waiter), own):
                        world.fail(f"passed over: {other[:4]} waits, and {name[:4]} got a seat on {seated.server}")


def _spec(name: str, record: ServerRecord) -> ServerSpec:
    lat, lon, radius_m = record.fields.lat, record.fields.lon, record.fields.radius_m
    disc = None if lat is None or lon is None or radius_m is None else Disc(lat, lon, radius_m)
    return ServerSpec(name, (), disc, labels=record.fields.labels or ())


def unrest(allocator: Allocator, now: float) -> Iterator[str]:
    """Let time pass with no more events, and yield what has not come to rest."""
    limit = now + REST_HOLDS * allocator.tuning.hold_s
    for _ in range(_MOST_WAKES):
        if (due := allocator.due) == inf:
            return
        allocator.apply(Tick(at=due))
        if allocator.changes() and due > limit:
            break
    yield "no rest: changes or timers go on, though nothing happens"


def idle_servers(allocator: Allocator, policy: str) -> Iterator[str]:
    """Yield the servers that stand empty at rest, though a party would gain more there than its move costs."""
    parties: dict[object, list[User]] = defaultdict(list)
    for user in allocator.users.values():
        if user.server and user.server.spec.status != "draining":
            parties[user.terms.room or user].append(user)
    cost = {"qoeua": 0, "steady": allocator.model.levels[-1].qoe / 5}.get(policy, 0.02)
    for server in [server for server in allocator.servers.values() if server.spec.status == "up" and not server.size]:
        for party in parties.values():
            may_go = all(may_serve(server.spec, user.where, user.terms) and not user.terms.pinned for user in party)
            if may_go and _gain(allocator, party, server, policy) > len(party) * cost + 1e-6:
                yield f"idle server: {server.id} stays empty, and {party[0].id[:4]} would be better off there"


def _gain(allocator: Allocator, party: Sequence[User], empty: Server, policy: str) -> float:
    """Return the QoE that the party would gain there, all at one level; or 0 if its priorities make a loss of that."""
    model, gains = allocator.model, []
    level = sum(limit >= len(party) for limit in model.limits(empty.spec.capacity)) - 1
    for user in party:
        assert user.server is not None
        here, there = (_round_trip_ms(user, server) for server in (user.server, empty))
        if level < 0 or there == inf:  # a server whose probe timed out is only a last resort
            return 0
        nearer = (allocator.tuning.loss(here) - allocator.tuning.loss(there)) * (policy == "steady")
        qoe = model.levels[min(level, model.top(user.terms.max_level))].qoe - model.levels[user.level].qoe
        gains.append(qoe + nearer)
    return sum(gains) * (sum(user.terms.priority * gain for user, gain in zip(party, gains, strict=True)) > 0)


def _round_trip_ms(user: User, server: Server) -> float:
    if not isinstance(user.where, dict) or set(user.where.values()) == {None}:
        return 0
    return inf if (ms := user.where[server.id]) is None else float(ms)
