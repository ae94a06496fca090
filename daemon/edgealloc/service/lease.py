"""This daemon's own view of its lease. It lapses here no later than in the database."""

import asyncio
from collections.abc import Callable
from math import inf

import structlog

from edgealloc.store.base import Store, StoreUnavailableError
from edgealloc.system.host import Runner, host

log = structlog.get_logger()
_POLL_S = 0.1


class Lease:
    """The right to lead, which the store gives to one daemon at a time."""

    def __init__(self, store: Store, worker: Runner) -> None:
        self._now = host().monotonic
        self._store, self._worker = store, worker
        self._until = -inf
        self._renewed = asyncio.Event()
        self.problem: str | None = None

    @property
    def can_lapse(self) -> bool:
        return self._store.lease_s is not None

    @property
    def valid(self) -> bool:
        return self._now() < self._until

    async def acquire(self, on_waiting: Callable[[], None] = lambda: None) -> None:
        self._until, waiting = -inf, False
        while True:
            asked = self._now()
            try:
                if await self._worker.run(self._store.acquire):
                    self._extend(asked)
                    return
                self.problem = None
                if not waiting:
                    log.info("standing by: another daemon leads", state=self._store.name)
                    on_waiting()
                waiting = True
            except StoreUnavailableError as error:
                self._note(error)
            await asyncio.sleep(_POLL_S)

    async def keep(self) -> None:
        """Renew the lease until another daemon has it, which raises `DeposedError`."""
        if self._store.lease_s is None:
            await asyncio.Future()
        while True:
            await asyncio.sleep(_POLL_S if self.problem else min((self._store.lease_s or 0) / 5, 1))
            await self._renew()

    async def _renew(self) -> None:
        asked = self._now()
        try:
            await self._worker.run(self._store.renew)
        except StoreUnavailableError as error:
            self._note(error)
        else:
            self._extend(asked)

    async def until_valid(self) -> None:
        """Wait until the store says so afresh. A standby takes over early from a leader whose connection to it ends."""
        if self._store.lease_s is not None:
            self._until = -inf
            await self._renew()
        while not self.valid:
            self._renewed.clear()
            await self._renewed.wait()

    async def until_lapsed(self) -> None:
        while self.valid:  # noqa: ASYNC110 - it is the clock that ends a lease
            await asyncio.sleep(min(self._until - self._now(), 3600) + 0.001)

    def _extend(self, asked: float) -> None:
        self._until, self.problem = asked + (self._store.lease_s or inf), None
        self._renewed.set()

    def _note(self, error: StoreUnavailableError) -> None:
        if self.problem is None:
            log.error(f"{error}; trying again")
        self.problem = str(error)
