"""What a room waits for, and which server would be best for it. Nothing here changes anything."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from heapq import nlargest
from itertools import islice
from math import inf
from statistics import fmean

from . import filters
from .coverage import distance_to, round_trip_ms
from .entities import DRAIN, Entry, Reason, Room, Server, User, in_turn
from .events import Place
from .model import interpolate
from .plan import WAIT, Plan
from .policies.base import Policy
from .state import State

_DIGITS = 6  # a smaller difference is rounding


class Reach:
    """How many of a room's members each server could serve if it had the seats, and their summed priority."""

    def __init__(self, room: Room) -> None:
        self.members: Counter[Server] = Counter()
        self._weights: Counter[Server | None] = Counter()
        for servers, count in room.reach.items():
            for server in servers:
                self.members[server] += count
                self._weights[server] += room.weights[servers]

    def weight(self, server: Server | None, seats: int) -> int:
        """Estimate the summed priority of those whom so many seats there would serve."""
        able = self.members[server] if server else 0
        return able and self._weights[server] * min(seats, able) // able


def servers_for_all(users: Iterable[User]) -> list[Server]:
    first, *others = dict.fromkeys(user.group.servers for user in users)
    common = set(first).intersection(*others)
    return [server for server in first if server in common]


def staying(state: State, room: Room) -> list[User]:
    """Return the served members for whom a drain needs seats. Those who linger come along if they can."""
    return [user for user in room.served if user not in state.lingering] or list(room.served)


def alternatives(state: State, room: Room) -> dict[Server, int]:
    """Return the other servers to which the room could move whole, with their free seats."""
    users = [] if room.pinned else staying(state, room)
    servers = servers_for_all(users) if users else []
    return {s: s.free_seats for s in servers if s.free_seats >= len(users) and s is not room.server}


def waiting_for(room: Room, server: Server) -> Iterator[User]:
    return (user for user in room.waiting if server in user.group.servers)


def would_keep_more(room: Room, home: Server) -> bool:
    """A room that could never be whole there would only keep others off. Members who are here wait their turn."""
    return room.kept < room.missing and room.size <= home.limits[0] and not any(waiting_for(room, home))


def queue_entries(state: State, room: Room) -> dict[Server, tuple[int, Entry]]:
    """Return where the room should wait, and for how many seats."""
    home, served, wished = room.server, len(room.served), dict[Server, tuple[int, Entry]]()

    def wish(server: Server, seats: int, priority: float, loss: float = 0.0) -> None:
        wished[server] = seats, Entry(-priority, loss, 1 if server is home else seats + 1, room.number, room)

    may_move = not room.pinned and not (home and room in home.claims)
    if may_move and room.waiting and state.now >= room.moves_at:
        reach = Reach(room)
        for server, members in reach.members.items():
            if members > served and reach.weight(server, members) >= reach.weight(home, served) and server is not home:
                # It takes the turn of the last member who must be seated there to make it worth the move.
                dropped = 0 if members == len(room.members) else sum(server not in u.group.servers for u in room.served)
                for user in islice(waiting_for(room, server), dropped, dropped + 1):
                    wish(server, served + 1, user.terms.priority)
    if may_move and served and home in state.draining:
        for server in servers_for_all(users := staying(state, room)):
            wish(server, len(users), DRAIN + room.priority)
    if home is not None:
        wished.pop(home, None)
        if first := next(waiting_for(room, home), None):
            wish(home, 1, first.terms.priority)
        elif would_keep_more(room, home):
            wish(home, 1, room.priority, inf)  # after those of its priority who are here
    return wished


def movers(state: State, room: Room, server: Server, seats: int) -> list[User]:
    """Return who gets a seat if the room moves to a server with so many. Its other members then wait their turn."""
    served = sorted(room.served, key=lambda user: (user in state.lingering, in_turn(user)))
    return [user for user in (*served, *room.waiting) if server in user.group.servers][:seats]


def way_for(state: State, policy: Policy, members: list[Place]) -> Plan | Reason:
    """Return who must go, if anyone, so that one server can seat these beside their room; or why none can."""
    room, lowest = state.rooms.get(members[0].terms.room or ""), min(member.terms.priority for member in members)
    asks = {user.id: (user.where, user.terms) for user in (room.served if room else ())}
    asks |= {member.user: (member.where, member.terms) for member in members}
    homes = {name: state.users[name].server for name in asks if name in state.users}
    able = {room.server} if room and room.server and room.pinned else None
    for name, ask in asks.items():
        servers, covered, _ = filters.allowed(state, *ask, homes.get(name))
        if not servers:
            return "no_match" if covered else "no_coverage"
        able = set(servers) if able is None else able.intersection(servers)
    if not able:
        return "room_elsewhere"
    seats = Counter(homes.values()) + Counter({room.server: room.kept} if room else {})
    seats.update(free := {server: server.free_seats for server in policy.open_to(able, lowest)})
    if any(seats[server] >= len(asks) for server in able):
        return Plan()
    ways = []
    for server in free:
        lack, lower = len(asks) - seats[server], server.users if any(k.priority < lowest for k in server.kinds) else ()
        outranked = [u for u in lower if not (u.group.binding or u.id in asks) and policy.outranks(lowest, u)]
        if lack <= len(outranked):
            users = nlargest(lack, outranked, key=in_turn)
            ways.append((users[-1].terms.priority, lack, server.number, users))
    return Plan(dict.fromkeys(min(ways)[-1], WAIT)) if ways else "no_capacity"


def best(state: State, room: Room, seats: Mapping[Server, int], seated: Mapping[Server, int]) -> Server:
    """Choose among servers, given the seats that the room could have on each, and the members who are there already.

    First serve those who are here, then fit those who are expected, then move fewest, and then gain most QoE.
    """
    if len(seats) == 1:
        return next(iter(seats))
    reach, expected = Reach(room), len(room.members) + room.missing
    fits = {
        server: (reach.weight(server, n), reach.members[server], n >= expected, seated.get(server, 0), min(n, expected))
        for server, n in seats.items()
    }
    most = max(fits.values())

    def merit(server: Server) -> tuple[float, float, int, int]:
        users = [user for user in room.members if server in user.group.servers] or list(room.members)
        gain = worth(state, users, server, server.booked, fits[server][-1])
        distance = fmean([distance_to(user.where, server.spec) for user in users])
        return round(gain / (state.model.levels[-1].qoe or 1), _DIGITS), -distance, server.free_seats, -server.number

    return max([server for server, fit in fits.items() if fit == most], key=merit)


def worth(state: State, users: Sequence[User], server: Server, others: int, seats: int) -> float:
    """Estimate the QoE that so many seats for users like these add on a server, beside so many others."""
    tuning = state.tuning
    loss = fmean([tuning.loss(round_trip_ms(user.where, server.spec, tuning.rtt_ms_per_km)) for user in users])
    # A number of users has a mix of the two levels between whose limits it lies.
    totals = {0: 0.0} | {limit: limit * lv.qoe for limit, lv in zip(server.limits, state.model.levels, strict=True)}
    line = sorted(totals.items())
    return interpolate(line, others + seats) - interpolate(line, others) - seats * loss
