"""What must hold after every commit and every publish, and what must hold in the end."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import le

import msgspec

from edgealloc.client import Assignment
from edgealloc.protocol.topics import SELF
from edgealloc.store.base import Records
from edgealloc.store.records import ClearRecord, RoomRecord, ServerRecord, UserRecord, read
from edgealloc_sim.live.audit import audit, may_serve

from .actors import Actor, DeviceActor
from .disk import Disk
from .laws import Priority
from .network import ModelWire
from .traffic import Traffic
from .world import World

_decode = msgspec.json.Decoder(Assignment).decode
_USERS: msgspec.json.Decoder[UserRecord | ClearRecord] = msgspec.json.Decoder(UserRecord | ClearRecord)


class Checks:
    """Watches the disk and the broker, and judges what they hold."""

    def __init__(self, world: World) -> None:
        self._world, self._model = world, world.settings.model()
        self._demands = {level.name: level.demand for level in self._model.levels}
        self._published: dict[str, Assignment] = {}
        self._committed: set[tuple[str, int]] = set()  # users and revs
        self._rosters: dict[tuple[ModelWire, str | None], dict[str, str | None]] = {}  # as sent on each connection
        self._ever_listed: set[tuple[str | None, str, str | None]] = set()  # server, user and level
        self._main: dict[object, ModelWire] = {}  # for each daemon's process, the connection that has its rosters
        self.muzzled: set[str] = set()  # processes that must assign nobody
        self._priority = Priority(world)
        world.broker.on_publish = self._after_publish
        self.watch_disk(world.disk)

    def watch_disk(self, disk: Disk) -> None:
        users = read(disk.content, "user", _USERS)
        servers = read(disk.content, "server", msgspec.json.Decoder(ServerRecord))
        rooms = read(disk.content, "room", msgspec.json.Decoder(RoomRecord))
        disk.on_commit = partial(self._after_commit, dict(users), dict(servers), dict(rooms))

    def _after_commit(
        self, users: dict[str, object], servers: dict[str, object], rooms: dict[str, object], records: Records
    ) -> None:
        changed, changed_rooms = records.get("user", {}), records.get("room", {})
        self._committed.update((name, r.rev) for name, r in changed.items() if isinstance(r, UserRecord))
        self._priority.check(users, servers, rooms, records)
        users.update(changed)
        rooms.update(changed_rooms)
        servers.update(records.get("server", {}))
        served = [r for r in users.values() if isinstance(r, UserRecord) and r.server]
        for member in served if changed or changed_rooms else ():
            if (room := member.terms and member.terms.room) and member.server != getattr(rooms.get(room), "server", 0):
                self._world.fail(f"split room: {room}, as committed")
        written = (*changed.values(), *changed_rooms.values())
        for name in {r.server for r in written if isinstance(r, UserRecord | RoomRecord) and r.server}:
            counts = Counter(r.level for r in served if r.server == name)
            kept = sum(r.kept for r in rooms.values() if isinstance(r, RoomRecord) and r.server == name)
            used = self._model.used([counts[level.name] for level in self._model.levels])
            record = servers.get(name)
            if not isinstance(record, ServerRecord):
                self._world.fail(f"a user is committed to {name}, which is not stored")
            elif record.fields.status == "removed" and record.unfinished:
                continue  # its users are being taken off, slice by slice
            elif not all(map(le, used, self._usable(record))):
                self._world.fail(f"overbooked server: {name}, as committed")
            elif kept and counts.total() + kept > self._model.limits(self._usable(record))[0]:
                self._world.fail(f"kept seat given away: on {name}, as committed")

    def _usable(self, server: ServerRecord) -> tuple[int, ...]:
        return tuple(round(server.fields.capacity.get(name, 0) * server.usable_share) for name in self._model.resources)

    def _after_publish(self, client: ModelWire, topic: str, payload: bytes) -> None:
        world = self._world
        world.digest.update(b"%f %b %b" % (world.loop.time(), topic.encode(), payload))
        if topic == "edgealloc/status":
            self._main[client.process] = client
        if topic.endswith("/roster"):
            roster, key = msgspec.json.decode(payload), (client, topic.split("/")[2])
            self._ever_listed.update((key[1], user, level) for user, level in roster["users"].items())
            if roster.get("full") or key in self._rosters:
                self._rosters[key] = ({} if roster.get("full") else self._rosters[key]) | roster["users"]
        if not (topic.endswith("/assignment") and payload):
            return
        now, before = _decode(payload), self._published.get(topic)
        self._published[topic], user = now, now.user[:4]
        if client.process.name in self.muzzled:
            world.fail(f"{client.process.name} assigned {user} beside the first")
        listed = self._rosters.get((self._main.get(client.process, client), now.server))
        # On another connection, a later roster can overtake the assignment.
        overtaken = world.setup.publish_connections > 1 and (now.server, now.user, now.level) in self._ever_listed
        if listed is not None and listed.get(now.user) != now.level and not overtaken:
            world.fail(f"{user} was told of {now.server} before its roster had it")
        if (now.user, now.rev) not in self._committed:
            world.fail(f"{user} was told of rev {now.rev} before it was committed")
        if before is not None and (now.rev < before.rev or (now.rev == before.rev and now != before)):
            world.fail(f"rev going back: {user} got {now.rev} after {before.rev}")

    def retained(self) -> dict[str, Assignment]:
        retained = self._world.broker.retained
        return {a.user: a for t, p in retained.items() if t.endswith("/assignment") and (a := _decode(p))}

    def _senseless(self, held: dict[str, Assignment], homes: Mapping[str, Actor]) -> Iterator[str]:
        """Yield what is wrong with the daemon's truth itself."""
        world, levels = self._world, self._model.levels
        stored = dict(read(world.disk.content, "user", _USERS))
        for name, where in world.users.items():
            record, home = stored.get(name), homes[name].name if name in homes else SELF
            place = where if isinstance(where, tuple) else tuple(where)
            if not isinstance(record, UserRecord) or (record.gateway, record.position or record.named) != (home, place):
                yield f"misplaced user: {name} is not where {home} put it"
        # A server's last lies can be heard after its fault has ended, and its share then takes long to return.
        records = read(world.disk.content, "server", msgspec.json.Decoder(ServerRecord))
        shares = {name: each.usable_share for name, each in records if "lying_server" in world.setup.faults}
        for server in world.servers.values():
            usable = [amount * shares.get(server.id, 1) for amount in server.capacity]
            counts = Counter(a.level for a in held.values() if a.server == server.id)
            used = self._model.used([counts[level.name] + (level is levels[0]) for level in levels])
            if server.status == "up" and all(map(le, used, usable)):
                for name, a in held.items():
                    alone = not any(other.room == a.room and other.server for other in held.values())
                    here = any(other.room == a.room and other.server == server.id for other in held.values())
                    if (
                        (a.reason == "no_capacity" or (a.room and not a.server and (alone or here)))
                        and name in world.users
                        and may_serve(server, world.users[name], world.terms[name])
                    ):
                        yield f"needless wait: {name} waits beside a free seat on {server.id}"

    def untruths(self, devices: Sequence[DeviceActor], traffic: Traffic) -> list[str]:
        """Return how what devices have heard, or would hear now, differs from the truth or from good sense."""
        world, held, agents = self._world, self.retained(), traffic.agents.values()
        result = audit(
            world.users, world.servers, self._model, list(held.values()), world.terms, world.settings.tuning()
        )
        found = [f"lost user: {user}" for user in result.lost] + [f"ghost: {user}" for user in result.ghosts]
        found += [("overbooked server: " if "over its" in text else "") + text for text in result.broken]
        for a in held.values():
            if a.server in world.servers and a.endpoint != world.servers[a.server].endpoint:
                found.append(f"{a.user} has an old endpoint of {a.server}")
        found += [f"{d.name} does not hear what is retained" for d in devices if d.assignment != held.get(d.user)]
        for agent in agents:
            told = {a.user: a.level for a in held.values() if a.server == agent.name}
            if agent.server is None or agent.server.users != told:
                found.append(f"the roster of {agent.name} differs from what devices hear")
            elif agent.server.rooms != {user: held[user].room for user in told if held[user].room}:
                found.append(f"the rooms of {agent.name} differ from what devices hear")
        found += self._senseless(held, traffic.homes)
        return [text.replace("_" * 116, "") for text in found]
