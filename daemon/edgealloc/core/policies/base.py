"""What a policy must decide.

It acts through `State`: `lift`, `seat`, `enqueue` and the two calls for levels. Terms are half kept for it, since
a user's group lists only the servers that may serve it, and one with a binding gives its server no target. It must
keep each user at or below `kind.top`, move no bound one by choice, and ask `admits` before it adds to a server.
"""

from abc import ABC, abstractmethod
from math import inf

from edgealloc.core.entities import Group, Server, User
from edgealloc.core.model import Tuning
from edgealloc.core.state import State


class Policy(ABC):
    """Chooses servers and levels. The allocator calls it wherever an event leaves a choice."""

    weighs_round_trips = False  # whether groups carry their `losses`
    decides = True  # False where another allocator's decisions are only followed

    def __init__(self, state: State, tuning: Tuning) -> None:
        self._state, self._tuning = state, tuning
        state.on_change, state.on_queue_change = self.forget, self.queue_changed

    @abstractmethod
    def admit(self, user: User) -> None:
        """Seat a user who is nowhere, or enqueue it."""

    @abstractmethod
    def refill(self, server: Server, *, may_move: bool) -> bool:
        """Bring in one user from the cloud, or from another server if that is allowed. Return whether one came."""

    @abstractmethod
    def relieve(self, server: Server, *, least: bool) -> None:
        """Take users off a server that has shrunk until the rest fit; with `least`, no more than that."""

    @abstractmethod
    def drain(self, server: Server) -> None:
        """Move one user to another server, if any can go."""

    @abstractmethod
    def settle(self, server: Server) -> None:
        """Give the users of a server that has changed their levels, within its capacity."""

    @abstractmethod
    def forget(self, server: Server) -> None:
        """Drop whatever was worked out about a server, which has changed."""

    def put(self, user: User, server: Server) -> None:
        """Seat a user who is nowhere on this server, which has a seat for it, whatever that costs."""
        self._state.seat(user, server)

    # Only a policy that knows time needs the rest.

    @property
    def due(self) -> float:
        """When to call `wake`."""
        return inf

    def reconsider(self, user: User) -> None:
        """A user who can stay on its server has new terms, round trips or servers."""
        return

    def observe(self, user: User, servers: tuple[Server, ...]) -> None:
        """A user has reported again, and is about to have these servers to choose from."""
        return

    def queue_changed(self, group: Group) -> None:
        """One of a group's users begins or ends a wait."""
        return

    def restored(self) -> None:
        """Users have been put back as they were, which is no reason to move anyone."""
        return

    def release(self, user: User) -> None:
        """The user has left."""
        return

    def held_until(self, user: User) -> float | None:
        return None

    def why_waiting(self, user: User) -> str:
        """Return, as a sentence, why it leaves a user in the cloud though a seat could be had."""
        return "A seat could be had only by lowering other users, which would not raise the total QoE."

    def wake(self) -> None:
        """Do the first thing that is due."""
        return
