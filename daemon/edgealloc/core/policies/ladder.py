"""What room is worth on one server, for `steady`: the best changes of level, after their cost.

Between two levels lies a rung, which takes some capacity and adds some QoE. A user's stake in a rung is the QoE
that it has of it, plus the cost of a change if it holds the rung now, or less that cost if it does not. For any
number of holders, the best are those with the highest stakes. So a choice is one number for each rung: how many
more or fewer hold it. The upper rungs try a few numbers each, and the lowest takes what they leave.

Only the few users on either side of each rung can matter, so a ladder costs the same on a server of any size.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, pairwise, product
from math import inf
from operator import add, itemgetter, sub

from edgealloc.core.entities import CLOUD, Server, User
from edgealloc.core.model import Amounts, Model

REACH = 4  # users who may gain or lose one rung at a time
_TIE = 1e-9
_stake = itemgetter(0)

Offsets = tuple[int, ...]  # for each rung above the lowest: so many more holders


class Rungs:
    """What follows from the levels alone."""

    def __init__(self, model: Model, regret: float) -> None:
        self.model = model
        self.regret = regret  # a fall costs so much more, since it is followed by a rise
        self.qoe = [high.qoe - low.qoe for low, high in pairwise(model.levels)]
        self._demands = [tuple(map(sub, high.demand, low.demand)) for low, high in pairwise(model.levels)]
        demands = {CLOUD: (0,) * len(model.resources)} | {n: level.demand for n, level in enumerate(model.levels)}
        self.freed = {  # when a user comes at one level and one goes at another
            (coming, going): tuple(map(sub, demands[going], demands[coming]))
            for coming, going in product(demands, repeat=2)
        }
        upper, resources = max(0, len(self.qoe) - 1), range(len(model.resources))
        most = 3 if upper <= 2 else 2 if upper <= 6 else 1  # changes in all; more would take too long
        self.offsets: list[Offsets] = [()]
        for _ in range(upper):
            longer = ((*each, n) for each, n in product(self.offsets, range(-most, most + 1)))
            self.offsets = [each for each in longer if sum(map(abs, each)) <= most]
        self.offsets.sort(key=lambda each: sum(map(abs, each)))
        self._taken = [  # by each of `offsets`
            [sum(more * demand[r] for more, demand in zip(each, self._demands[1:], strict=True)) for r in resources]
            for each in self.offsets
        ]
        self.used = lru_cache(maxsize=1 << 12)(model.used)
        self.leeway = lru_cache(maxsize=1 << 15)(self._leeway)

    def _leeway(self, free: Amounts) -> tuple[int, ...]:
        """Return, for each of `offsets`, how many more can hold the lowest rung. Below -REACH, none will do."""
        lowest = list(enumerate(self._demands[0] if self._demands else (0,) * len(free)))
        result = []
        for taken in self._taken:
            most = REACH
            for resource, need in lowest:
                have = free[resource] - taken[resource]
                if have < most * need:
                    most = have // need if need else -REACH - 1
            result.append(most)
        return tuple(result)


class _Rung:
    def __init__(self, holders: list[tuple[float, User]], others: list[tuple[float, User]], count: int) -> None:
        holders.sort(key=_stake, reverse=True)
        others.sort(key=_stake, reverse=True)
        del holders[:-REACH], others[REACH:]
        self.count = count  # of all who hold it
        self.holders = holders
        self.ranked = sorted(holders + others, key=_stake, reverse=True)
        # What is gained if the first 0, 1, 2... of the ranked hold it in place of the present holders.
        self.gains = list(accumulate(map(_stake, self.ranked), initial=-sum(map(_stake, holders))))


class Ladder:
    """It holds until the server changes."""

    def __init__(
        self, rungs: Rungs, server: Server, cost: Callable[[User], float], without: User | None = None
    ) -> None:
        self._rungs, self._cost = rungs, cost
        counts = server.counts.copy()
        if without is not None:
            counts[without.level] -= 1
        self.free = tuple(map(sub, server.capacity, rungs.used(tuple(counts))))
        self._steps = self._collect(server, counts, without)
        self._lowest = self._steps[0] if self._steps else _Rung([], [], 0)
        self._choices = self._worthwhile()

    def _collect(self, server: Server, counts: list[int], without: User | None) -> list[_Rung]:
        sides: list[tuple[list[tuple[float, User]], list[tuple[float, User]]]] = [([], []) for _ in self._rungs.qoe]
        for (priority, top), cohort in server.cohorts.items():
            for level, users in enumerate(cohort.levels):
                if len(users) > REACH:
                    users = self._cheapest(users, without)
                for user in users:
                    if user is not without:
                        cost = self._cost(user)
                        for rung in range(top):
                            worth = priority * self._rungs.qoe[rung]
                            if rung < level:
                                sides[rung][0].append((worth + cost + self._rungs.regret, user))
                            else:
                                sides[rung][1].append((worth - cost, user))
        return [_Rung(holders, others, sum(counts[rung + 1 :])) for rung, (holders, others) in enumerate(sides)]

    def _cheapest(self, users: list[User], without: User | None) -> list[User]:
        return sorted((user for user in users[: 4 * REACH] if user is not without), key=self._cost)[:REACH]

    def _worthwhile(self) -> list[tuple[int, float, int, int]]:
        """Return each choice for the upper rungs: its index, its gain, and the range left to the lowest rung."""
        lowest, upper = self._lowest, self._steps[1:]
        present = len(lowest.holders)
        best = lowest.gains.index(max(lowest.gains)) - present
        choices = []
        for index, offsets in enumerate(self._rungs.offsets):
            gain, below, fewest = 0.0, inf, -present
            for number, more in enumerate(offsets):
                rung = upper[number]
                held = len(rung.holders) + more
                if not 0 <= held < len(rung.gains) or rung.count + more > below:
                    break
                if more > 0 and rung.gains[held] <= rung.gains[held - 1]:
                    break
                gain, below = gain + rung.gains[held], rung.count + more
                fewest = max(fewest, below - lowest.count)  # nobody holds a rung without those under it
            else:
                if present + fewest < len(lowest.gains):
                    choices.append((index, gain, fewest, max(best, fewest)))
        return choices

    def best(self, free: Amounts) -> tuple[float, int, int]:
        """Return the gain of the best choice with so much capacity free, and that choice. -inf: none fits."""
        leeway = self._rungs.leeway(free)
        gains, present = self._lowest.gains, len(self._lowest.holders)
        best = -inf, 0, 0
        for index, gain, fewest, wanted in self._choices:
            more = wanted if wanted < leeway[index] else leeway[index]
            if more >= fewest and gain + gains[present + more] > best[0] + _TIE:
                best = gain + gains[present + more], index, more
        return best

    def changes(self, free: Amounts) -> tuple[float, dict[User, int]]:
        """Return the true gain of the best choice, and the new levels that make it."""
        estimate, index, more = self.best(free)
        if estimate == -inf:
            return -inf, {}
        levels: dict[User, int] = {}
        for rung, offset in zip(self._steps, (more, *self._rungs.offsets[index]), strict=False):
            holders = [user for _, user in rung.holders]
            for place, (_, user) in enumerate(rung.ranked):
                holds = place < len(holders) + offset
                if holds != (user in holders):
                    levels[user] = levels.get(user, user.level) + (1 if holds else -1)
        # Rungs are chosen apart, so a user can have been given one without those under it.
        model, gain = self._rungs.model, 0.0
        for user, level in levels.items():
            old, new = model.levels[user.level], model.levels[level]
            free = tuple(map(sub, map(add, free, old.demand), new.demand))
            gain += user.group.kind.priority * (new.qoe - old.qoe) - (self._cost(user) if level != user.level else 0)
            gain -= self._rungs.regret if level < user.level else 0
        return (gain, levels) if min(free) >= 0 else (-inf, {})
