"""A daemon that records on a clock of the test's own, and a busy day for it."""

import contextlib
from concurrent.futures import Future
from random import Random

from msgspec.structs import replace

from edgealloc.engine.recovery.loading import recover
from edgealloc.service.recording import Recording
from edgealloc.settings.schema import Settings
from edgealloc.store.memory import MemoryStore
from edgealloc.system.host import HOST, Host
from tests.support import Desk, capacity, join, leave, server

EPOCH = 1.7e9  # long ago, so that no file seems old to the daemon
SERVERS = [
    server(f"s{n}", 40, (0, n / 1000, 160), labels=(("gpu", "yes"),) * (n % 2), cost_per_hour=1 + n) for n in range(6)
]


class AtOnce:
    def run(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except OSError as error:
            future.set_exception(error)
        return future


class Taped(Desk):
    """It also sums up, with none of the product's code, what the devices were told."""

    def __init__(self, folder, servers=SERVERS, **settings):
        self.settings, self.servers = Settings(record=str(folder), gateway_grace_s=1e6, **settings), servers
        self.now = self.present_s = self.qoe_s = 0.0
        self.held, self.notices, self.store, self.recording, self.worker = {}, [], MemoryStore("memory"), None, AtOnce()

    def start(self, after_s=0, **settings):
        """Without a word to the last daemon, as after kill -9."""
        self.now, self.settings, self.recording = self.now + after_s, replace(self.settings, **settings), None
        self.engine = recover(self.store, self.settings, self.servers)
        self.users = self.engine.allocator.users
        self.take_batch()
        self.recording = Recording(self.engine, self.settings.record)
        self.recording.step()
        self.engine.reconnected()

    def take_batch(self):
        batch = super().take_batch()
        if self.recording:
            self.recording.step()
        return batch

    def wait(self, seconds, steps=1):
        for _ in range(steps):
            present = [each["qoe"] for each in self.held.values() if each]
            self.present_s += len(present) * seconds / steps
            self.qoe_s += sum(present) * seconds / steps
            super().wait(seconds / steps)

    def reload(self, **settings):
        self.settings = replace(self.settings, **settings)
        for _, work in self.engine.reload(self.settings, self.servers):
            list(work)
        self.take_batch()

    def end(self):
        self.wait(0.5)
        self.recording._files.close()


@contextlib.contextmanager
def taped(folder, *arguments, **settings):
    desk = Taped(folder, *arguments, **settings)
    token = HOST.set(Host(lambda: desk.now, lambda: EPOCH + desk.now, lambda: 0, Random(0), lambda _: desk.worker))
    try:
        desk.start()
        desk.wait(0.5)
        yield desk
        desk.end()
    finally:
        HOST.reset(token)


def busy(desk, seconds, seed=0, happenings=None):
    """About 90 users of every kind on six servers. `happenings` are functions, by the second at which they are due."""
    random, stays = Random(seed), {}

    def place():
        names = [each.id for each in random.sample(SERVERS, 2)]
        spot = {"lat": random.uniform(-0.001, 0.001), "lon": random.uniform(-0.002, 0.007)}
        return random.choice([spot, spot, {"servers": names}, {"servers": dict.fromkeys(names, 9)}, {"anywhere": True}])

    def terms():
        kinds = [{"priority": 3}, {"max_level": "W2"}, {"labels": {"gpu": "yes"}}, {"pinned": True}]
        return random.choice([{}, {}, {}, {}, *kinds])

    for second in range(seconds):
        (happenings or {}).get(second, lambda: None)()
        name, until = f"u{seed}-{second}", second + random.expovariate(1 / 60)
        extra = {"idle_s": 30} if second % 7 == 0 else {}
        desk.events({"type": "join", "user": name, **place(), "terms": terms(), **extra})
        if not extra:  # the shared ones fall silent
            stays[name] = until
        if second % 6 == 0:
            members, reach = [f"{name}-{n}" for n in range(4)], [each.id for each in random.sample(SERVERS, 3)]
            room = {"room": name, "room_size": 5}
            desk.events([join(each, *reach[n % 2 :][:2], terms=room) for n, each in enumerate(members)])
            stays |= dict.fromkeys(members, until)
        if walkers := [each for each in stays if each.count("-") == 1]:
            moved = {"terms": terms()} if second % 5 == 0 else {}
            desk.events({"type": "move", "user": random.choice(walkers), **place(), **moved})
        for each in [each for each in stays if stays[each] <= second]:
            desk.events(leave(each))
            del stays[each]
        if second % 5 == 0:
            booked = desk.engine.fleet.loads.scale.booked(desk.engine.allocator.servers["s0"], SERVERS[0])
            desk.server("s0", measured_load=booked * (1.6 if second % 400 < 200 else 0.5))
        desk.wait(1, steps=4)


def troubles(desk):
    return {
        10: lambda: desk.send("servers/s1/status", b"online"),
        14: lambda: desk.send("servers/s1/status", b"offline"),
        19: lambda: desk.send("servers/s1/status", b"online"),
        40: lambda: desk.server("s2", status="draining"),
        70: lambda: desk.server("s2", status="up", cost_per_hour=9),
        90: lambda: desk.server("late", capacity=capacity(30), lat=0, lon=0.006, radius_m=200),
        110: lambda: desk.start(after_s=20),
        130: lambda: desk.server("s3", healthy=False),
        160: lambda: desk.server("s3", healthy=True),
        180: lambda: desk.reload(hold_s=20, rtt_ms_per_km=30),
        200: lambda: desk.server("s4", status="parked"),
        230: lambda: desk.server("s5", status="removed"),
        250: lambda: desk.server("s4", status="up", capacity=capacity(80)),
    }
