"""No policy at all, for an allocator that only mirrors what another has decided."""

from edgealloc.core.entities import Server, User
from edgealloc.core.model import Tuning
from edgealloc.core.state import State

from .base import Policy


class Passive(Policy):
    """Leaves every user where it is put."""

    decides = False

    def __init__(self, state: State, tuning: Tuning, *, weighs_round_trips: bool) -> None:
        super().__init__(state, tuning)
        self.weighs_round_trips = weighs_round_trips  # as the policy that will take over, so that groups can stay

    def admit(self, user: User) -> None:
        self._state.enqueue(user)

    def refill(self, server: Server, *, may_move: bool) -> bool:
        return False

    def relieve(self, server: Server, *, least: bool) -> None:
        """The other's decisions will follow."""

    def drain(self, server: Server) -> None:
        """Likewise."""

    def settle(self, server: Server) -> None:
        """Likewise."""

    def forget(self, server: Server) -> None:
        """It works nothing out."""
