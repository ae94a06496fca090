"""The map's lists: a page of each in any order, however long the list is."""

import heapq
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import islice
from operator import itemgetter, mul
from typing import Any, NamedTuple

import msgspec

from edgealloc.core.entities import Room, Server, User
from edgealloc.engine.engine import Engine
from edgealloc.engine.gateways.registry import Gateway
from edgealloc.protocol.fields import number, word

from .explain import why_in_cloud
from .pacing import Work
from .views import Json, condition, occupancy, room_summary, server_state, utilisation, waiting_for

_ROWS = 50
_RUN = 1000  # items that are sorted in one go
_TROUBLES = ("gateway", "unhealthy", "offline", "crashing", "down", "stuck", "slow", "full")  # the gravest first


class Listing(NamedTuple):
    """One list. Its functions take the engine, and an item that may have gone since the list was begun."""

    items: Callable[[Engine], Iterable[Any]]
    kind: Callable[[Engine, Any], str | None]  # by which it is counted and filtered; None leaves it out
    row: Callable[[Engine, Any], Json]
    orders: Mapping[str, Callable[[Engine, Any], Any]]  # the first is the default


def _by_id(_: Engine, item: Server | Room | User) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), item.id)  # s2 before s10


def _mean_qoe(engine: Engine, server: Server) -> float:
    qoe = (level.qoe for level in engine.allocator.model.levels)
    return float(sum(map(mul, server.counts, qoe))) / (server.size or 1)


def _trouble(engine: Engine, item: Server | Gateway) -> str | None:
    if isinstance(item, Gateway):
        return "gateway" if item.offline and item.users else None
    if (state := condition(engine, item)) in _TROUBLES:
        return state
    if item in engine.allocator.draining and item.size and not item.claims:
        return "stuck"
    return "full" if item.open and not item.free_seats and waiting_for(item) else None


def _gravity(engine: Engine, item: Server | Gateway) -> tuple[int, int]:
    affected = len(item.users) if isinstance(item, Gateway) else item.size * (not item.open) + waiting_for(item)
    return _TROUBLES.index(_trouble(engine, item) or "full"), -affected


def _wait(engine: Engine, user: User) -> str | None:
    """Return the user's reason, but tell an outage from a lack of seats."""
    if user.server is not None or user.id not in engine.allocator.users:
        return None
    return "closed" if user.group.servers and not any(server.open for server in user.group.servers) else user.reason


def _waited_s(engine: Engine, user: User) -> int:
    stay = engine.journal.tally.present.get(user.id)
    return round(engine.clock.now - stay.since) if stay and stay.seat is None else 0


def _waiter(engine: Engine, user: User) -> Json:
    terms, why = user.terms, why_in_cloud(engine, user)
    return {
        "id": user.id,
        "waited_s": _waited_s(engine, user),
        "why": why,
        "room": terms.room,
        "priority": terms.priority,
    }


def _wholeness(_: Engine, room: Room) -> str | None:
    if not room.served:
        return "unplaced" if room.members else None
    return "whole" if len(room.served) == len(room.members) else "split"


LISTS = {
    "problems": Listing(
        lambda engine: (*engine.gateways.known.values(), *engine.allocator.servers.values()),
        _trouble,
        lambda engine, it: (
            server_state(engine, it) if isinstance(it, Server) else {"id": it.id, "users": len(it.users)}
        ),
        {"gravity": _gravity},
    ),
    "servers": Listing(
        lambda engine: engine.allocator.servers.values(),
        lambda engine, server: condition(engine, server) if server.id in engine.fleet.specs else None,
        lambda engine, server: server_state(engine, server) | {"mean_qoe": _mean_qoe(engine, server)},
        {
            "id": _by_id,
            "users": lambda _, server: server.size,
            "waiting": lambda _, server: waiting_for(server),
            "occupancy": lambda _, server: occupancy(server),
            "utilisation": lambda engine, server: utilisation(engine.allocator.model, server),
            "measured_load": lambda engine, server: engine.fleet.loads.reading(server.id) or 0,
            "usable_share": lambda engine, server: engine.fleet.loads.share(server.id),
            "mean_qoe": _mean_qoe,
            "cost_per_hour": lambda _, server: server.spec.cost_per_hour,
        },
    ),
    "waiting": Listing(
        lambda engine: engine.allocator.users.values(),
        _wait,
        _waiter,
        {"waited": _waited_s, "id": _by_id, "priority": lambda _, user: user.terms.priority},
    ),
    "rooms": Listing(
        lambda engine: engine.allocator.rooms.values(),
        _wholeness,
        room_summary,
        {
            "waiting": lambda _, room: len(room.members) - len(room.served),
            "id": _by_id,
            "server": lambda engine, room: _by_id(engine, room.server) if room.server else "",
            "members": lambda _, room: len(room.members),
            "kept_seats": lambda _, room: room.kept,
        },
    ),
}


async def page(engine: Engine, listing: Listing, query: Mapping[str, str], work: Work) -> bytes:
    """The query may have `order`, `descending`, and `page`, from 1.

    `only` keeps one kind, `find` those with that text in their ids, and `for` the users who could use that server.
    """
    key = listing.orders[word(query.get("order", next(iter(listing.orders))), "order", tuple(listing.orders))]
    only, descending, wanted = query.get("only"), "descending" in query, number(query.get("page", 1), "page", 1, 1e9)
    kinds, text, server = (
        Counter[str](),
        query.get("find", "").casefold(),
        engine.allocator.servers.get(query.get("for", "")),
    )

    def keyed(item: Any) -> tuple[Any, object] | None:
        if (kind := listing.kind(engine, item)) is None or text not in item.id.casefold():
            return None
        if "for" in query and isinstance(item, User) and server not in item.group.servers:
            return None
        kinds[kind] += 1
        return (key(engine, item), item) if only in (None, kind) else None

    def row(entry: tuple[Any, object]) -> Json | None:
        kind = listing.kind(engine, entry[1])
        return listing.row(engine, entry[1]) | {"kind": kind} if kind else None

    entries = await work.map(keyed, list(listing.items(engine)))
    # One sort of them all could not be paused, so runs are sorted, and merged as far as the page.
    in_order = partial(sorted, key=itemgetter(0), reverse=descending)
    runs = await work.map(in_order, (entries[start : start + _RUN] for start in range(0, len(entries), _RUN)))
    pages = max(1, -(-len(entries) // _ROWS))
    current, merged = min(int(wanted), pages), heapq.merge(*runs, key=itemgetter(0), reverse=descending)
    await work.map(lambda _: None, islice(merged, (current - 1) * _ROWS))  # pass the earlier pages
    rows = await work.map(row, islice(merged, _ROWS))
    return msgspec.json.encode({"kinds": kinds, "count": len(entries), "page": current, "pages": pages, "rows": rows})
