"""What a policy must decide, and the policies by name."""

from collections.abc import Sequence
from typing import Literal, Protocol, get_args

from .augmenting import Augmenting
from .entities import Server, User
from .qoeua import Qoeua
from .state import State

PolicyName = Literal["qoeua", "max-qoe", "max-served"]
POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)
MOVE_COST = 0.02


class Policy(Protocol):
    def rate(self, server: Server) -> None:
        """Bring the server's `gain` and `loss` up to date with its size, capacity and status."""

    def admit(self, user: User) -> None:
        """Seat a user who is nowhere, or enqueue it."""

    def refill(self, server: Server, places: int) -> None:
        """Use the room that has opened on a server, for about so many users at most."""

    def relieve(self, server: Server) -> None:
        """Take users off a server that has shrunk, at least until the rest fit."""

    def levels(self, server: Server) -> Sequence[int]:
        """Return how many of the server's users should have each level."""


def make_policy(name: PolicyName, state: State, move_cost: float) -> Policy:
    if name == "qoeua":
        return Qoeua(state)
    return Augmenting(state, move_cost, serve_all=name == "max-served")
