"""What the agent finds out at each beat: whether the service works, and how busy it is."""

import asyncio

import aiohttp
import structlog

from .meters import UNREADABLE, Meter

log = structlog.get_logger()
_FAILURES, _SUCCESSES = 3, 2  # in a row, to change the verdict


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    # The library's own words can quote the address, with any password in it.
    return type(error).__name__ if isinstance(error, aiohttp.ClientResponseError) else str(error) or repr(error)


class Checks:
    """Asks the probe and the meter, and keeps their verdicts."""

    def __init__(self, session: aiohttp.ClientSession, probe: str | None, meter: Meter | None) -> None:
        self._session, self._probe, self._meter = session, probe, meter
        self.healthy = False if probe else None  # None without a probe
        self.load: float | None = None  # None while it cannot be read
        self._worked, self._in_a_row = False, 0  # the last probe's result, and how many have had it
        self._was_healthy = self._unreadable = False

    async def run(self) -> None:
        await asyncio.gather(self._check_health(), self._check_load())

    async def _check_health(self) -> None:
        if self._probe is None:
            return
        try:
            async with self._session.get(self._probe, allow_redirects=False) as reply:
                failure = f"it answers {reply.status}" if reply.status >= 400 else None
        except UNREADABLE as error:
            failure = _cause(error)
        works = failure is None
        self._in_a_row, self._worked = self._in_a_row + 1 if works == self._worked else 1, works
        if works and not self.healthy and self._in_a_row >= (_SUCCESSES if self._was_healthy else 1):
            self.healthy = self._was_healthy = True
            log.info("the service is healthy")
        elif not works and self._in_a_row == (_FAILURES if self._was_healthy else 1):
            self.healthy = False
            log.warning("the service is unhealthy", cause=failure)

    async def _check_load(self) -> None:
        if self._meter is None:
            return
        try:
            self.load, self._unreadable = await self._meter(self._session), False
        except UNREADABLE as error:
            if not self._unreadable:
                log.warning("the load cannot be read, so none is sent", cause=_cause(error))
            self.load, self._unreadable = None, True
