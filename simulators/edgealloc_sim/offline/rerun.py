"""An offline approach as an online policy: after each event it is rerun on the affected neighbourhood."""

import importlib.util
import sys
import traceback
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import gt, sub
from pathlib import Path
from typing import cast

from edgealloc.core.entities import Server, User, by_arrival, by_number
from edgealloc.core.model import Amounts, Model, PolicyName, ServerSpec
from edgealloc.core.plan import WAIT, Plan
from edgealloc.core.policies import POLICIES, Maker
from edgealloc.core.policies.base import Policy
from edgealloc.core.state import State
from edgealloc.system.errors import EdgeallocError, suggestion

from .approaches import APPROACHES, Approach, solve
from .problem import make_problem

_TIME_LIMIT_S = 5  # for an exact approach, at each event
Places = dict[User, tuple[Server, int] | None]


def policy_named(text: str) -> PolicyName | Maker:
    """Return a policy of the daemon's, one of `APPROACHES`, or the function that FILE.py:NAME names."""
    if (word := text.lower()) in POLICIES:
        return word
    file, colon, name = text.rpartition(":")
    if not (colon or text in APPROACHES):
        known = dict.fromkeys([*POLICIES, *APPROACHES])
        raise EdgeallocError(
            f"--policy: {text} is not one of {', '.join(known)}{suggestion(text, known)}, or FILE.py:FUNCTION"
        )
    return partial(Rerun, label=text, approach=_load(Path(file), name) if colon else text)


def _load(path: Path, name: str) -> Approach:
    spec = importlib.util.spec_from_file_location(f"policy_{path.stem}", path) if path.is_file() else None
    if spec is None or spec.loader is None:
        raise EdgeallocError(f"--policy: {path} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # for the modules beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:  # noqa: BLE001 - it is somebody else's code
        raise EdgeallocError(f"--policy: {path} cannot be loaded: {_told(error)}") from None
    if not callable(function := getattr(module, name, None)):
        raise EdgeallocError(f"--policy: {path} has no function {name}{suggestion(name, vars(module))}")
    return cast("Approach", function)


def _told(error: Exception) -> str:
    """Return the error with its place, if that is in the researcher's own code."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    if Path(last.filename).parent == Path(__file__).parent or last.filename.startswith("<frozen"):
        return str(error)
    return f"{type(error).__name__}: {error} ({Path(last.filename).name}, line {last.lineno})"


def _may_have(user: User, server: Server) -> bool:
    return server is user.server or (server.open and not (user.server and user.group.binding))


def _unreserved(model: Model, server: Server) -> Amounts:
    seats = zip(server.capacity, model.levels[0].demand, strict=True)
    return tuple(have - (server.kept + server.claimed) * need for have, need in seats)


class Rerun(Policy):
    """Solves again for the servers that an event concerns, with their users and those who wait for them."""

    weighs_round_trips = True

    def __init__(self, state: State, *, label: str, approach: str | Approach) -> None:
        super().__init__(state)
        self._label, self._approach = label, approach
        self._around_leaver: tuple[Server, ...] = ()
        self._solved: dict[Server, int] = {}  # in which event; an approach that draws lots would never be done
        self._reruns = 0

    def admit(self, user: User, servers: Sequence[Server], *, must: bool) -> Plan | None:
        if must:
            return super().admit(user, servers, must=must)
        plan = self._rerun(servers, user)
        return plan if plan and user in plan.places else None

    def release(self, user: User) -> None:
        self._around_leaver = user.group.servers if user.level >= 0 else ()

    def refill(self, server: Server, *, may_move: bool) -> Plan | None:
        around, self._around_leaver = self._around_leaver, ()
        return None if self._solved.get(server) == self._state.ledger.events else self._rerun([server, *around])

    def levels(self, server: Server) -> Plan:
        if server.arriving or any(map(gt, self._state.model.used(server.counts), server.capacity)):
            places = self._solve([server], list(server.users), ())
            if all(places.values()):
                return Plan({user: place or WAIT for user, place in places.items()}, settles=server)
        return super().levels(server)

    def _rerun(self, concerned: Iterable[Server], newcomer: User | None = None) -> Plan | None:
        servers = sorted({s for s in concerned if not s.spec.is_lost}, key=by_number)
        self._solved |= dict.fromkeys(servers, self._state.ledger.events)
        users = {user for server in servers for user in server.users} | set(filter(None, [newcomer]))
        for server in [server for server in servers if server.open]:
            users.update(user for entry in server.waiting.get(0, []) for user in entry.waiter.waiting or ())
        places = self._solve(servers, users, ())
        bound = [user for user in sorted(users, key=by_arrival) if user.server and user.group.binding]
        if any(places[user] is None for user in bound):  # the approach cannot know that these must stay
            fitting = [u for server in servers for u in [u for u in bound if u.server is server][: server.limits[0]]]
            places = self._solve(servers, users.difference(fitting), fitting)
        moved = {u: place or WAIT for u, place in places.items() if place != (u.server and (u.server, u.level))}
        moved |= {user: place for user, place in places.items() if place and user in place[0].arriving}
        return Plan(moved) if moved else None

    def _solve(self, servers: list[Server], free: Collection[User], fixed: Collection[User]) -> Places:
        """Those who are `fixed` keep their servers, at the lowest level, and are left out of the problem."""
        model, users = self._state.model, sorted(free, key=by_arrival)
        places: Places = {user: (user.server, 0) for user in fixed if user.server}
        if not users:
            return places
        numbers, capacities = (
            {server: n for n, server in enumerate(servers)},
            {s: _unreserved(model, s) for s in servers},
        )
        for server, _ in filter(None, places.values()):
            capacities[server] = tuple(map(sub, capacities[server], model.levels[0].demand))
        options = [
            [server for server in user.group.servers if server in numbers and _may_have(user, server)] for user in users
        ]
        specs = [ServerSpec(server.id, capacities[server]) for server in servers]
        problem = replace(
            make_problem(model, specs, (u.id for u in users), (tuple(numbers[s] for s in each) for each in options)),
            priority=tuple(user.group.kind.priority for user in users),
            top=tuple(user.group.kind.top for user in users),
            loss=tuple(tuple(map(user.group.loss, each)) for user, each in zip(users, options, strict=True)),
        )
        self._reruns += 1
        try:
            solution = solve(problem, self._approach, seed=self._reruns, time_limit=_TIME_LIMIT_S)
        except Exception as error:  # noqa: BLE001 - it is somebody else's code
            raise EdgeallocError(f"{self._label}, at t={self._state.now:g}: {_told(error)}") from None
        found = (placement and (servers[placement[0]], placement[1]) for placement in solution.placements)
        return places | dict(zip(users, found, strict=True))
