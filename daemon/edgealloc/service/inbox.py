"""Messages between their arrival and the end of their work.

They are applied in order. One that turns out to be long moves to a lane for its sender, where that
sender's later messages queue behind it while everyone else's go on. Acknowledgements keep the order
of arrival all the same. A broker sends only so much that is unacknowledged, so a message that waits
long in a lane is parked in the store, and acknowledged from there.
"""

from collections import OrderedDict, deque
from collections.abc import Iterable

import structlog

from edgealloc.engine.engine import Engine, Work
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.store.records import ParkedRecord
from edgealloc.system.host import host

log = structlog.get_logger()
_OVERHEAD = 1000  # bytes that a waiting message costs beside its payload
_PARK_AFTER_S = 0.1
_FRESH_SHARE = 4  # while fresh messages wait, they get so many times the time of the lanes
_REMEMBERED = 4096  # acknowledged packets; more than a broker's window
_DONE = object()


class Job:
    """One message, or other work, from its arrival until it is done."""

    __slots__ = ("done", "key", "link", "message", "sender", "since", "size", "work")

    def __init__(self, topic: str, work: Work, link: Link | None = None, message: Message | None = None) -> None:
        self.sender = topic.rpartition("/")[0]
        self.work, self.link, self.message = work, link, message
        self.size = len(message.payload) + len(topic) + _OVERHEAD if message else 0
        self.since: float | None = None  # when it entered a lane
        self.key: str | None = None  # under which it is parked
        self.done = False


class Inbox:
    """Decides whose turn it is, and acknowledges each message once its work is safe."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._stopwatch = host().stopwatch
        self._unacknowledged: deque[Job] = deque()
        self._packets: set[tuple[Link, int]] = set()
        self._acknowledged: OrderedDict[tuple[Link, int], int] = OrderedDict()  # with the payload's hash
        self._records: dict[str, object] = {}
        self._last_key = 0
        self._count = 0
        self._owed_s = 0.0  # to fresh messages, since a slice cannot be cut short
        self.bytes = 0
        self.fresh: deque[Job] = deque()
        self.lanes: dict[str, deque[Job]] = {}
        self.overflowed: Link | None = None  # a link whose further messages are left for redelivery
        self.dropped = 0

    def __len__(self) -> int:
        return self._count

    def resume(self, parked: Iterable[tuple[str, ParkedRecord]]) -> None:
        """Take up what an earlier daemon had acknowledged and not finished."""
        for key, record in sorted(parked, key=lambda pair: int(pair[0])):
            self._queue(None, Message(record.topic, record.payload, record.retained, 0, False)).key = key
            self._last_key = int(key)

    def receive(self, link: Link, message: Message, work: Work | None = None) -> None:
        """Queue a message for the engine, or for other work that must wait its turn."""
        packet = link, message.packet
        # NATS sends again what is not acknowledged soon. A copy that crosses the acknowledgement comes after
        # later messages, and applying it could undo them.
        if message.redelivered and packet in self._packets:
            return
        if message.redelivered and self._acknowledged.get(packet) == hash(message.payload):
            link.ack(message.packet)
            return
        # A broker stops at its window of unacknowledged messages. This is for QoS 0, or no window. Retained
        # messages would all come again with the next connection, so passing them over would never end.
        if not message.retained and (
            link is self.overflowed or self.bytes > self._engine.settings.limits.backlog_bytes
        ):
            self.overflowed = link
            self.dropped += 1
            return
        job = self._queue(link, message, work)
        if message.packet:
            self._packets.add(packet)
            self._unacknowledged.append(job)

    def _queue(self, link: Link | None, message: Message, work: Work | None = None) -> Job:
        work = work or self._engine.handle(message.topic, message.payload, retained=message.retained)
        job = Job(message.topic, work, link, message)
        self._count += 1
        self.bytes += job.size
        self.fresh.append(job)
        return job

    def work(self, budget_s: float, *, lanes: bool) -> None:
        stopwatch = self._stopwatch
        started = stopwatch()
        deadline = started + budget_s
        while self.fresh and stopwatch() < deadline:
            job = self.fresh.popleft()
            if job.sender in self.lanes or not self._step(job):
                job.since = self._engine.clock.now
                self.lanes.setdefault(job.sender, deque()).append(job)
        self._owed_s -= stopwatch() - started
        if lanes and self.lanes and not (self.fresh and self._owed_s > 0):
            started = stopwatch()
            self._work_lanes(started + budget_s / _FRESH_SHARE)
            self._owed_s = (stopwatch() - started) * _FRESH_SHARE

    def _work_lanes(self, deadline: float) -> None:
        stopwatch = self._stopwatch
        for sender in list(self.lanes):
            lane = self.lanes.pop(sender)
            while lane and self._step(lane[0]):
                lane.popleft()
                if stopwatch() > deadline:
                    break
            if lane:
                self.lanes[sender] = lane  # at the back, so that lanes take turns
            if stopwatch() > deadline:
                break

    def _step(self, job: Job) -> bool:
        try:
            job.done = next(job.work, _DONE) is _DONE
        except Exception:
            # Raising would end the daemon again at each redelivery.
            log.exception("a message could not be applied; this is a bug in edgealloc", sender=job.sender)
            self._engine.outcomes["invalid", "failed"] += 1
            job.done = True
        if job.done and job.message is not None:
            self._count -= 1
            self.bytes -= job.size
            if job.key is not None:
                self._records[job.key] = None
        return job.done

    def take_records(self) -> dict[str, object]:
        """Park what holds the acknowledgements up, and return the changes to what is parked."""
        # Parking lets the broker send more, so it stops well before the backlog would overflow.
        if self.lanes and self.bytes < self._engine.settings.limits.backlog_bytes // 2:
            before = self._engine.clock.now - _PARK_AFTER_S
            overdue = False
            for job in self._unacknowledged:
                if job.done or job.key is not None:
                    continue
                if job.since is None or job.message is None or not (overdue := overdue or job.since <= before):
                    break
                self._last_key += 1
                job.key = str(self._last_key)
                self._records[job.key] = ParkedRecord(job.message.topic, job.message.payload, job.message.retained)
        records, self._records = self._records, {}
        return records

    def acknowledge(self) -> None:
        """Acknowledge what has been applied or parked. Call it only when that has been committed."""
        waiting, acknowledged = self._unacknowledged, self._acknowledged
        while waiting and (waiting[0].done or waiting[0].key is not None):
            job = waiting.popleft()
            assert job.link is not None
            assert job.message is not None
            packet = job.link, job.message.packet
            self._packets.discard(packet)
            acknowledged.pop(packet, None)
            acknowledged[packet] = hash(job.message.payload)
            if len(acknowledged) > _REMEMBERED:
                acknowledged.popitem(last=False)
            job.link.ack(job.message.packet)
