"""This daemon's own view of its lease. It lapses here no later than in the database."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from math import inf

import structlog

from edgealloc.store.base import Store, StoreUnavailableError
from edgealloc.system.host import Runner, host

from .role import Input, Leadership, Role

log = structlog.get_logger()
_POLL_S = 0.1
_RENEWALS = 5  # in one lease, and at least one a second


class Lease:
    """The right to lead, which the store gives to one daemon at a time."""

    def __init__(self, store: Store, worker: Runner, leadership: Leadership) -> None:
        self._now = host().monotonic
        self._store, self._worker, self._leadership = store, worker, leadership
        self._until = -inf
        self._wanted = asyncio.Event()  # a renewal, at once
        self._tried = asyncio.Event()  # set after each attempt to renew
        self._waiting: list[Callable[[], None]] = []  # for the next renewal
        self.problem: str | None = None

    @property
    def can_lapse(self) -> bool:
        return self._store.lease_s is not None

    @property
    def _end(self) -> float:
        return min(self._until, self._leadership.lease_until) if self.can_lapse else self._until

    @property
    def valid(self) -> bool:
        return self._now() < self._end

    async def acquire(self, on_waiting: Callable[[], None], would_do_better: Callable[[], Awaitable[bool]]) -> None:
        """Wait for the lease. From a leader that lives and has let it lapse, take it only if that would help."""
        self._until, self._waiting, displace = -inf, [], False
        while True:
            asked = self._now()
            try:
                if await self._worker.run(self._store.acquire, displace):
                    self._until, self.problem = asked + (self._store.lease_s or inf), None
                    return
                self.problem = None
                if self._leadership.role is Role.STARTING:
                    log.info("standing by: another daemon leads", state=self._store.name)
                    self._leadership.feed(Input.LEASE_BUSY)
                    on_waiting()
                displace = self._store.holder_lapsed and not self._leadership.reluctant and await would_do_better()
            except StoreUnavailableError as error:
                self._note(error)
                displace = False
            await asyncio.sleep(0 if displace else _POLL_S)

    async def keep(self, before_each: Callable[[], None]) -> None:
        """Renew the lease for as long as the role allows, until another daemon has it, which raises `DeposedError`."""
        while (lease_s := self._store.lease_s) is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S if self.problem else min(lease_s / _RENEWALS, 1)):
                    await self._wanted.wait()
            self._wanted.clear()
            before_each()
            await self._renew(lease_s)
            self._tried.set()
        await asyncio.Future()  # a lease that cannot lapse needs no renewal

    async def _renew(self, lease_s: float) -> None:
        asked, waiting = self._now(), self._waiting[:]
        # A renewal for no time at all still tells whether another daemon has taken over.
        seconds = max(0, min(lease_s, self._leadership.lease_until - asked))
        self._until = min(self._until, asked + seconds)
        try:
            await self._worker.run(self._store.renew, seconds)
        except StoreUnavailableError as error:
            self._note(error)
            return
        self._until, self.problem = asked + seconds, None
        if self.valid:
            del self._waiting[: len(waiting)]
            for then in waiting:
                then()

    def renew_soon(self) -> None:
        self._wanted.set()

    def when_confirmed(self, then: Callable[[], None]) -> None:
        """Call something once the store has said afresh that this daemon has the lease. Until then it may not have."""
        if not self.can_lapse:
            then()
            return
        self._waiting.append(then)
        self.renew_soon()

    async def until_lapsed(self) -> None:
        while self.valid:
            self._tried.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(self._end - self._now(), 3600) + 0.001):
                    await self._tried.wait()

    def _note(self, error: StoreUnavailableError) -> None:
        if self.problem is None:
            log.error(f"{error}; trying again")
        self.problem = str(error)
