"""What the core has noted of its decisions, as sentences."""

from collections import defaultdict
from math import ceil, inf

from edgealloc.core.entities import FREE, Obstacle, Room, Server, User
from edgealloc.core.plan import Motive
from edgealloc.engine.engine import Engine

from .views import condition

_NAMED = 3  # servers in one sentence
_OBSTACLES: dict[Obstacle, str] = {
    "closed": "{servers} {are} closed to new users.",
    "full": "{servers} {are} full, even with everyone at {lowest}.",
    "kept": "The seats left on {servers} are kept for members of rooms.",
    "claimed": "The seats left on {servers} are kept for the users of a server that is being drained.",
    "harms_others": "A seat on {servers} could be had only by lowering others, and so far that is not worth it.",
    "saved": "A seat on {servers} is free, and is kept for a short while for a user who would gain more by it.",
    "edge": "It is at the edge of {servers}, and would soon lose a seat there again.",
    "no_value": "On {servers}, its round trip would lose more QoE than it could get (rtt_loss).",
}
MOTIVES: dict[Motive, str] = {
    "arrival": "a user needed a place",
    "displaced": "its seat went to a user of a higher priority",
    "lost": "its server could no longer serve it",
    "spare": "capacity was spare",
    "overload": "a server had too little capacity",
    "drain": "a server was being drained",
    "room": "a room moved, so that more of it is served",
    "review": "a change on its server had become worth its cost",
    "idle": "a server stood empty",
    "levels": "its server's capacity was shared out again",
}


def seconds_until(engine: Engine, moment: float) -> str:
    """Round up, since something that still lasts has more than 0 s to go."""
    return f"{max(1, ceil(moment - engine.clock.wall))} s"


def why_waiting(engine: Engine, user: User) -> str:
    """Return why a user is in the cloud, though servers cover it and meet its terms."""
    servers: dict[Obstacle | None, list[Server]] = defaultdict(list)
    for server, obstacle in engine.allocator.obstacles(user).items():
        servers[obstacle].append(server)
    lowest = engine.allocator.model.levels[0].name
    sentences = [
        text.format(servers=listed(engine, servers[key]), are="are" if servers[key][1:] else "is", lowest=lowest)
        for key, text in _OBSTACLES.items()
        if key in servers
    ]
    full = servers.get("full", [])[:_NAMED]
    if lower := {g.binding for server in full for g in server.groups if g.kind.priority < user.terms.priority}:
        if engine.settings.policy != "steady":
            sentences.append(f"Some there have a lower priority, but {engine.settings.policy} takes nobody's seat.")
        elif FREE not in lower:
            sentences.append("Those there of a lower priority keep their seats, being in rooms, pinned or lingering.")
    if servers.keys() & {"harms_others", "saved"} and (review := engine.allocator.next_review(user)) < inf:
        sentences.append(f"It is weighed again in {seconds_until(engine, review)}.")
    if (room := user.room) and room.server:
        serves = "" if room.server in user.group.servers else ", which does not cover this user or meet its terms"
        sentences = [
            f"Its room {room.id} is on {listed(engine, [room.server])}{serves}.",
            *sentences,
            _why_it_stays(engine, room),
        ]
    return " ".join(sentences)


def server_trouble(engine: Engine, user: User) -> str:
    """Return what a served user's server is going through, as the start of a text."""
    if (server := user.server) is None or server.open:
        return ""
    drain = " The user is about to be moved." if user.party in server.claims else " The user cannot be moved now."
    return f"{server.id} is {condition(engine, server)}.{drain * (server in engine.allocator.draining)} "


def _why_it_stays(engine: Engine, room: Room) -> str:
    if room.pinned:
        return "The room stays there, since a member is pinned."
    if room.server and room in room.server.claims:
        return "The room is about to be moved by a drain."
    if room.moves_at > engine.clock.wall:
        return f"Moving the room is worth its cost in another {seconds_until(engine, room.moves_at)}."
    return "No other server could serve more of its members, unless by dropping those of a higher priority."


def listed(engine: Engine, servers: list[Server]) -> str:
    """Name the first few, each with its condition if that closes it."""
    first = servers if len(servers) <= _NAMED + 1 else servers[:_NAMED]
    names = [server.id if server.open else f"{server.id} ({condition(engine, server)})" for server in first]
    if more := len(servers) - len(first):
        names.append(f"{more} more")
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
