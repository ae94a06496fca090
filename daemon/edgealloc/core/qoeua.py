"""QoEUA on the affected neighbourhood, worked out on counts instead of user by user.

The rerun is: drop the users of the affected servers to the lowest level in place, admit the waiting,
then raise everyone a level at a time, on its own server first. What the passes reach on one server
depends only on how many users it has (`levels`). A user who cannot rise at home moves to a covering
server where it would, and the passes can tell that from two numbers:

    loss   how many levels every user of a server reaches
    gain   how many they would all reach with one user more (0: no room, or closed)
"""

from operator import attrgetter

from .entities import Server, User, by_room
from .state import State

_by_loss = attrgetter("loss")


class Qoeua:
    def __init__(self, state: State) -> None:
        self._state = state
        levels = state.model.levels
        self._least = levels[0].demand
        self._steps = [
            [(r, high - low) for r, (low, high) in enumerate(zip(a.demand, b.demand, strict=True)) if high > low]
            for a, b in zip(levels, levels[1:], strict=False)  # noqa: RUF007
        ]

    def rate(self, server: Server) -> None:
        size, reached = server.size, 0
        for limit in server.limits:
            if size > limit:
                break
            reached += 1
        server.gain, server.loss = server.headroom, reached

    def admit(self, user: User) -> None:
        state, servers = self._state, user.group.servers
        if not servers or not (server := state.roomiest(servers)).gain:
            state.enqueue(user)
            return
        state.seat(user, server)
        if better := [target for target in server.exits if target.gain > server.loss]:
            state.shift(server, max(better, key=by_room))

    def refill(self, server: Server, places: int) -> None:
        state = self._state
        self._admit_waiting(server)
        while places and server.gain > 1:
            behind = [s for s in server.feeders if s.loss < server.gain and s.spec.status != "draining"]
            if not behind:
                return
            source = min(behind, key=_by_loss)
            state.shift(source, server)
            self._admit_waiting(source)
            places -= 1

    def _admit_waiting(self, server: Server) -> None:
        while server.gain and server.waiting is not None:
            self._state.admit_first(server)

    def relieve(self, server: Server) -> None:
        while server.size > server.limits[0]:
            target = max(server.exits, key=by_room, default=None)
            if target is not None and target.gain:
                self._state.shift(server, target)
            else:
                self._state.evict(server)

    def levels(self, server: Server) -> list[int]:
        counts = [0] * len(server.limits)
        level, rising = int(server.loss) - 1, server.size  # all of them get this far
        if level < len(self._steps):
            demand = self._state.model.levels[level].demand
            free = [have - rising * need for have, need in zip(server.capacity, demand, strict=True)]
            for step in self._steps[level:]:
                risen = rising
                for resource, extra in step:
                    if free[resource] < risen * extra:
                        risen = free[resource] // extra
                if not risen:
                    break
                for resource, extra in step:
                    free[resource] -= risen * extra
                counts[level] = rising - risen
                level, rising = level + 1, risen
        counts[level] = rising
        return counts
