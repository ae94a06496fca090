"""Messages between their arrival and their acknowledgement.

They are applied in order. One that turns out to be long moves to a lane for its sender, where that
sender's later messages queue behind it while everyone else's go on. Acknowledgements keep the order
of arrival all the same.
"""

import time
from collections import deque

import structlog

from edgealloc.engine.engine import Engine, Work
from edgealloc.mqtt.link import Link, Message

log = structlog.get_logger()
_OVERHEAD = 1000  # bytes that a waiting message costs beside its payload
_DONE = object()


class Job:
    __slots__ = ("done", "link", "packet", "sender", "size", "work")

    def __init__(self, topic: str, work: Work, link: Link | None = None, packet: int = 0, size: int = 0) -> None:
        self.sender = topic.rpartition("/")[0]
        self.work, self.link, self.packet, self.size = work, link, packet, size
        self.done = False


class Inbox:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._limits = engine.settings.limits
        self._unacknowledged: deque[Job] = deque()
        self._packets: set[tuple[Link | None, int]] = set()
        self._bytes = 0
        self.fresh: deque[Job] = deque()
        self.lanes: dict[str, deque[Job]] = {}
        self.overflowed: Link | None = None  # a link whose further messages are left for redelivery
        self.dropped = 0

    def __len__(self) -> int:
        return len(self._unacknowledged)

    def receive(self, link: Link, message: Message) -> None:
        if message.redelivered and (link, message.packet) in self._packets:
            return  # the broker is impatient; the first copy's acknowledgement serves for both
        # A broker stops at its window of unacknowledged messages. This is for QoS 0, or no window.
        if link is self.overflowed or self._bytes > self._limits.backlog_bytes:
            self.overflowed = link
            self.dropped += 1
            return
        work = self._engine.handle(message.topic, message.payload, retained=message.retained)
        job = Job(message.topic, work, link, message.packet, len(message.payload) + len(message.topic) + _OVERHEAD)
        self._bytes += job.size
        self._packets.add((link, job.packet))
        self._unacknowledged.append(job)
        self.fresh.append(job)

    def work(self, budget_s: float, *, lanes: bool) -> None:
        deadline = time.perf_counter() + budget_s
        while self.fresh and time.perf_counter() < deadline:
            job = self.fresh.popleft()
            if job.sender in self.lanes:
                self.lanes[job.sender].append(job)
            elif not self._step(job):
                self.lanes[job.sender] = deque([job])
        deadline = time.perf_counter() + budget_s / 4
        for sender in list(self.lanes) if lanes else ():
            lane = self.lanes.pop(sender)
            while lane and self._step(lane[0]):
                lane.popleft()
                if time.perf_counter() > deadline:
                    break
            if lane:
                self.lanes[sender] = lane  # at the back, so that lanes take turns
            if time.perf_counter() > deadline:
                break

    def _step(self, job: Job) -> bool:
        try:
            job.done = next(job.work, _DONE) is _DONE
        except Exception:
            # Raising would end the daemon again at each redelivery.
            log.exception("a message could not be applied; this is a bug in edgealloc", sender=job.sender)
            self._engine.outcomes["invalid", "failed"] += 1
            job.done = True
        return job.done

    def acknowledge(self) -> None:
        """Acknowledge what has been applied. Call it only when that has been committed."""
        waiting = self._unacknowledged
        while waiting and waiting[0].done:
            job = waiting.popleft()
            self._bytes -= job.size
            self._packets.discard((job.link, job.packet))
            if job.link is not None:
                job.link.ack(job.packet)
