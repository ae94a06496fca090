"""Seeded histories with every feature on at once, on few users and small servers, where things collide."""

from collections import Counter
from dataclasses import replace as with_fields
from itertools import chain
from math import inf
from random import Random
from typing import NamedTuple

from msgspec.structs import replace

from edgealloc.core.events import Describe, Drain, Leave, Place, Restore, Retune, Review, Saved, Tick
from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.model import Disc, ServerSpec, Terms, Tuning
from edgealloc.settings.levels import PAPER_MODEL, usual_rtt_loss
from tests.core.door import Door, ladder

HOLD_S = 60
DRAIN_S = 2  # between two moves of a drain, so that other events come in between
MODELS = PAPER_MODEL, ladder((1, 2.0), (3, 3.0)), ladder((1, 0.5), (5, 5.0)), ladder((1, 3.1), (2, 3.6), (4, 4.1))
GPU = (("gpu", "a"),)


class Step(NamedTuple):
    """One thing that happens. `kind` is what the laws call it."""

    at: float
    kind: str
    what: object = None


def draw_setup(random):
    model = random.choice(MODELS)
    return model, Tuning(
        hold_s=HOLD_S,
        rtt_loss=usual_rtt_loss(model),
        serve_bonus=random.choice([0, 0, 10]),
        coverage_margin_m=random.choice([0, 30]),
        rtt_margin_ms=random.choice([0, 20]),
        linger_s=random.choice([0, 5]),
        room_wait_s=random.choice([20, 60]),
    )


class Area:
    """Draws what happens on a few servers, whose names all start alike, at a latitude of their own."""

    def __init__(self, random, model, name="", lat=0.0):
        self.random, self.model, self.name, self.lat = random, model, name, lat
        self.specs = {name + letter: None for letter in "abcd"[: random.randint(2, 4)]}
        self.present = {}

    def spot(self):
        return self.lat, self.random.uniform(0, 300) / METRES_PER_DEGREE

    def capacity(self):
        seats = self.random.choice([1, 2, 3, 3, 4, 6, 10])
        return tuple(seats * need for need in self.model.levels[0].demand)

    def where(self):
        random = self.random
        names = random.sample(list(self.specs), random.randint(1, len(self.specs)))
        return random.choice([self.spot(), names, names, {n: random.choice([5, 30, 60, 90, None]) for n in names}])

    def terms(self):
        random, size = self.random, self.random.choice([None, None, 2, 3, 5])
        options = [
            (0.5, {"priority": random.choice([0.5, 3, 10, 100])}),
            (0.2, {"max_level": random.choice(self.model.levels).name}),
            (0.08, {"labels": GPU}),
            (0.1, {"max_rtt_ms": 50}),
            (0.08, {"pinned": True}),
            (0.45, {"room": self.name + random.choice("xyz"), "room_size": size}),
        ]
        return Terms(
            **{key: value for chance, each in options if random.random() < chance for key, value in each.items()}
        )

    def server(self, name):
        random, old = self.random, self.specs[name]
        if old is None or old.status == "removed":
            kind, spec = (
                "new",
                ServerSpec(name, self.capacity(), Disc(*self.spot(), 130), labels=random.choice([(), GPU])),
            )
        elif random.random() < 0.3:
            edit = random.choice([{"capacity": self.capacity()}, {"disc": Disc(*self.spot(), 130)}, {"labels": ()}])
            kind, spec = "edit", replace(old, **edit)
        else:
            kind = random.choice(
                ["draining", "draining", "cordoned", "down", "removed"] if old.status == "up" else ["up"]
            )
            spec = replace(old, status=kind)
        self.specs[name] = spec
        return kind, spec

    def happening(self):
        random, user = self.random, f"{self.name}u{self.random.randrange(14)}"
        if random.random() < 0.2:
            return self.server(random.choice(list(self.specs)))
        if user in self.present and random.random() < 0.4:
            del self.present[user]
            return "leave", Leave(user)
        if user not in self.present or random.random() < 0.3:
            self.present[user] = self.terms()
        return "place", Place(user, self.where(), self.present[user])

    def steps(self, count):
        yield from (Step(0, *self.server(name)) for name in list(self.specs))
        at = 0.0
        for _ in range(count):
            at += self.random.choice([0.1, 1, 1, 4, 30, 70]) * self.random.random()
            yield Step(at, *self.happening())


def draw(seed, count=50):
    """Return a model, settings, and steps among which are reloads and restarts."""
    random = Random(seed)
    model, tuning = draw_setup(random)
    steps = []
    for step in Area(random, model).steps(count):
        steps.append(step)
        if random.random() < 0.04:
            steps.append(Step(step.at, "restart"))
        if random.random() < 0.04:
            steps.append(Step(step.at, "reload", with_fields(draw_setup(random)[1], rtt_loss=tuning.rtt_loss)))
    return model, tuning, steps


class Before(NamedTuple):
    """What stood before a step."""

    homes: dict
    lingering: set
    kept: Counter  # by room


class Player:
    """Plays steps as the daemon would: timers run when they are due, and drains go at a pace."""

    def __init__(self, policy, model, tuning, watch=lambda player, kind, before, subject: None):
        self.policy, self.watch = policy, watch
        self.allocator = Door(model, policy, tuning)
        self.now = self.changed_at = 0.0
        self._drains = {}  # when each draining server next tries to move someone

    def before(self):
        allocator = self.allocator
        homes = {name: user.server and user.server.id for name, user in allocator.users.items()}
        kept = Counter({name: room.kept for name, room in allocator.rooms.items()})
        return Before(homes, {user.id for user in allocator.lingering}, kept)

    def _apply(self, kind, event):
        before = self.before()
        # Each timer of a tick is an event of its own.
        slices = self.allocator.slices(replace(event, at=self.now), 1 if kind == "tick" else 10_000)
        for count, _ in enumerate(chain(slices, [None])):
            assert count < 200, "it never comes to rest"
            if self.allocator.changes():
                self.changed_at = self.now
            if not any(server.changing for server in self.allocator.servers.values()):
                self.watch(self, kind, before, None)
                before = self.before()

    def _next_drain(self):
        return (self.now // DRAIN_S + 1) * DRAIN_S

    def wait_until(self, until):
        for _ in range(1000):
            due = min(self.allocator.due, *self._drains.values(), inf)
            if due > until or due == inf:
                return
            self.now = max(self.now, due)
            if due == self.allocator.due:
                self._apply("tick", Tick())
                self._watch_drains()
                continue
            name = min(self._drains, key=lambda name: (self._drains[name], name))
            del self._drains[name]
            server = self.allocator.servers.get(name)
            if server and server.spec.status == "draining" and (size := server.size):
                self._apply("drain", Drain(name))
                if server.size < size:
                    self._watch_drains()
        raise AssertionError("it never comes to rest")

    def _watch_drains(self):
        for server in self.allocator.draining:
            self._drains.setdefault(server.id, self._next_drain())

    def play(self, step):
        self.wait_until(step.at)
        self.now = step.at
        if step.kind == "restart":
            self._restart()
        elif step.kind == "reload":
            self._apply("reload", Retune(self.policy, step.what))
            self._apply("reload", Review([name for name, server in self.allocator.servers.items() if server.waiting]))
        elif isinstance(step.what, ServerSpec):
            self._apply(step.kind, Describe(step.what))
        elif step.kind == "place" or self.allocator.reported(step.what.user):
            before = self.before()
            self.allocator.apply(replace(step.what, at=self.now))
            self.allocator.changes()
            self.watch(self, step.kind, before, step.what.user)
        self._watch_drains()

    def _restart(self):
        old, before = self.allocator, self.before()
        self.allocator = new = Door(old.model, self.policy, old.tuning)
        for server in old.servers.values():
            new.apply(Describe(server.spec, server.number, at=self.now))
        reports = {user: deferred.report for user, deferred in old.lingering.items()}
        users = [
            Saved(u.id, u.arrival, u.where, u.terms, u.server and u.server.id, u.level, u.changed_at, reports.get(u))
            for u in old.users.values()
        ]
        new.apply(Restore(users, [old.saved_room(name) for name in old.rooms], at=self.now))
        new.changes()
        self.watch(self, "restart", before, None)


def played(policy, seed, watch=lambda *_: None):
    model, tuning, steps = draw(seed)
    player = Player(policy, model, tuning, watch)
    for step in steps:
        player.play(step)
    return player
