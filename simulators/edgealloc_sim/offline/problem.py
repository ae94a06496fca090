"""An allocation problem, and a checked solution of one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

from edgealloc.core.coverage import round_trip_ms
from edgealloc.core.entities import Kind
from edgealloc.core.filters import ruled_out_by
from edgealloc.core.grids import ServerGrid
from edgealloc.core.model import ANYWHERE, Model, ServerSpec, Terms, Tuning, Where
from edgealloc.files.inventory import read_positions
from edgealloc.files.servers import read_servers
from edgealloc.startup.load import load_settings

Placement = tuple[int, int] | None  # indexes of server and level, or the cloud


class _Numbered:
    """Stands for a server in a grid."""

    def __init__(self, number: int) -> None:
        self.number = number


def covering_servers(servers: Sequence[ServerSpec], spots: Iterable[tuple[float, float]]) -> list[tuple[int, ...]]:
    grid: ServerGrid[_Numbered] = ServerGrid()
    for number, server in enumerate(servers):
        if server.disc and not server.is_lost:
            grid.add(_Numbered(number), server.disc)
    return [tuple(server.number for server in grid.covering(*spot)) for spot in spots]


@dataclass(frozen=True)
class Problem:
    """Users, servers and levels are indexes into these tuples. Amounts are whole millionths."""

    users: tuple[str, ...]
    servers: tuple[str, ...]
    levels: tuple[str, ...]
    covering: tuple[tuple[int, ...], ...]  # for each user, the servers that cover it
    capacity: tuple[tuple[int, ...], ...]  # for each server and resource
    demand: tuple[tuple[int, ...], ...]  # for each level and resource
    qoe: tuple[float, ...]  # for each level
    model: Model = field(repr=False)
    # For each user, or empty if none has terms. `covering` then lists only the servers that meet them.
    priority: tuple[float, ...] = ()
    top: tuple[int, ...] = ()  # its highest level
    loss: tuple[tuple[float, ...], ...] = ()  # the QoE lost to the round trip, at each of its covering servers

    def kind(self, user: int) -> Kind:
        return Kind(self.priority[user], self.top[user]) if self.priority else Kind(1.0, len(self.levels) - 1)

    def losses(self, user: int) -> tuple[float, ...]:
        return self.loss[user] if self.loss else (0.0,) * len(self.covering[user])

    def value(self, user: int, placement: Placement) -> float:
        """Return priority x (the level's QoE - the loss at the round trip)."""
        if placement is None:
            return 0.0
        loss = self.losses(user)[self.covering[user].index(placement[0])]
        return self.kind(user).priority * (self.qoe[placement[1]] - loss)


def make_problem(
    model: Model, servers: Sequence[ServerSpec], users: Iterable[str], covering: Iterable[tuple[int, ...]]
) -> Problem:
    return Problem(
        tuple(users),
        tuple(server.id for server in servers),
        tuple(level.name for level in model.levels),
        tuple(covering),
        tuple(server.capacity for server in servers),
        tuple(level.demand for level in model.levels),
        tuple(level.qoe for level in model.levels),
        model,
    )


def problem_with_terms(
    model: Model, tuning: Tuning, servers: Sequence[ServerSpec], users: Mapping[str, tuple[Where, Terms]]
) -> Problem:
    numbers = {server.id: n for n, server in enumerate(servers) if not server.is_lost}
    spots = iter(covering_servers(servers, (where for where, _ in users.values() if isinstance(where, tuple))))
    covering, loss = [], []
    for where, terms in users.values():
        names = numbers if where == ANYWHERE else where
        near = next(spots) if isinstance(names, tuple) else sorted(numbers[name] for name in names if name in numbers)
        trips = {n: round_trip_ms(where, servers[n], tuning.rtt_ms_per_km) for n in near}
        covering.append(tuple(n for n in near if not ruled_out_by(terms, servers[n], trips[n])))
        loss.append(tuple(tuning.loss(trips[n]) for n in covering[-1]))
    return replace(
        make_problem(model, servers, users, covering),
        priority=tuple(terms.priority for _, terms in users.values()),
        top=tuple(model.top(terms.max_level) for _, terms in users.values()),
        loss=tuple(loss),
    )


def load_problem(
    servers: str | PathLike[str], users: str | PathLike[str], config: str | PathLike[str] | None = None
) -> Problem:
    """Read a servers file and a users file, with the resources and levels of a settings file."""
    settings = load_settings(Path(config) if config else None)
    specs = read_servers(Path(servers), settings)
    model = settings.model()
    people = read_positions(Path(users), settings.encoding, levels=[level.name for level in model.levels])
    return problem_with_terms(model, settings.tuning(), specs, {u.id: ((u.lat, u.lon), u.terms) for u in people})


@dataclass(frozen=True)
class Answer:
    """What one of our approaches returns, when it has more to say than the placements."""

    placements: Sequence[Placement]
    proven: bool | None = None
    gap: float | None = None
    passes: int | None = None


@dataclass(frozen=True)
class Solution:
    """An answer that has been checked, with its figures."""

    placements: tuple[Placement, ...]  # for each user, (server, level), or None for the cloud
    total_qoe: float
    served: int
    level_counts: tuple[int, ...]
    cpu_s: float
    proven: bool | None  # None for a heuristic
    gap: float | None  # how much better the objective could still be, as a share of its bound
    passes: int | None  # QoEUA's passes in which someone rose
    value: float = 0.0  # the sum of `Problem.value`; without terms and round trips, the total QoE


def checked(problem: Problem, answer: Answer, cpu_s: float) -> Solution:
    """Return the solution, or raise `ValueError` if it breaks a constraint."""
    try:
        placements = tuple(None if p is None else (int(p[0]), int(p[1])) for p in answer.placements)
    except (TypeError, LookupError):
        raise ValueError("the answer must have, for each user, (server, level) or None") from None
    if len(placements) != len(problem.users):
        raise ValueError(f"there are {len(placements)} placements for {len(problem.users)} users")
    counts = [[0] * len(problem.levels) for _ in problem.servers]
    for number, (user, placement, covering) in enumerate(zip(problem.users, placements, problem.covering, strict=True)):
        if placement is not None:
            server, level = placement
            if server not in covering:
                raise ValueError(f"user {user} is on server number {server}, which does not cover it")
            if not 0 <= level < len(problem.levels):
                raise ValueError(f"user {user} has level number {level}, which does not exist")
            if level > problem.kind(number).top:
                raise ValueError(f"user {user} has level number {level}, which is above its max_level")
            counts[server][level] += 1
    for name, row, capacity in zip(problem.servers, counts, problem.capacity, strict=True):
        for resource, used, have in zip(problem.model.resources, problem.model.used(row), capacity, strict=True):
            if used > have:
                raise ValueError(f"server {name} is over its capacity in {resource}")
    totals = tuple(sum(row[level] for row in counts) for level in range(len(problem.levels)))
    qoe = sum(count * each for count, each in zip(totals, problem.qoe, strict=True))
    value = sum(problem.value(user, placement) for user, placement in enumerate(placements))
    return Solution(placements, qoe, sum(totals), totals, cpu_s, answer.proven, answer.gap, answer.passes, value)
