"""The policies by name. A new one is a file with a `Policy`, a line here, and its name in `PolicyName`."""

from collections.abc import Callable
from functools import partial
from typing import get_args

from edgealloc.core.model import PolicyName
from edgealloc.core.state import State

from .augmenting import Augmenting
from .base import Policy
from .qoeua import Qoeua
from .steady import Steady

POLICIES: tuple[PolicyName, ...] = get_args(PolicyName)
Maker = Callable[[State], Policy]
_MAKERS: dict[PolicyName, Maker] = {
    "qoeua": Qoeua,
    "max-qoe": partial(Augmenting, serve_all=False),
    "max-served": partial(Augmenting, serve_all=True),
    "steady": Steady,
}


def make_policy(which: PolicyName | Maker, state: State) -> Policy:
    return (_MAKERS[which] if isinstance(which, str) else which)(state)
