"""A standby keeps the state ready by following the leader's commits. It leads only from a copy that has them all."""

import asyncio
from collections.abc import Sequence

import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.engine.engine import Engine
from edgealloc.engine.recovery.mirror import Mirror
from edgealloc.settings.schema import Settings
from edgealloc.store.base import Feed, Store, StoreUnavailableError
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import Runner, host
from edgealloc.system.runtime import collect_garbage, collector_paused

from .hearing import Contact

log = structlog.get_logger()
_POLL_S = 0.2
_RETRY_S = 5.0
_COMPARE_EVERY_S = 5.0
_MANY_USERS = 10_000
_BEHIND_S = 5.0
_GIVE_UP_S = 120.0  # behind for so long, a fresh load is quicker, and lets the feed be emptied


class Standby:
    """Keeps a copy of the leader's state. Its blocking methods all run on the store's thread."""

    def __init__(
        self, store: Store, worker: Runner, settings: Settings, servers: Sequence[ServerSpec] | None, contact: Contact
    ) -> None:
        self._contact = contact
        self._store, self._worker, self._now = store, worker, host().monotonic
        self.settings, self.servers = settings, servers  # with which this daemon would lead
        self._mirror: Mirror | None = None
        self._number = 0
        self._old_leader = False  # it keeps no feed
        self._dropped = 0  # users in the last copy, whose memory the next should not come on top of
        self._current_at = self._compared_at = 0.0
        self._trouble: str | None = "it has not loaded the state yet"
        self._logged: str | None = self._trouble

    @property
    def lag_s(self) -> float | None:
        """How long ago it last had every commit; None without a copy."""
        return None if self._mirror is None else self._now() - self._current_at

    @property
    def trouble(self) -> str | None:
        """Why a takeover would be slow or fail, if it would."""
        behind = (self.lag_s or 0) > _BEHIND_S
        trouble = self._trouble or self._contact.trouble
        return trouble or (f"it is {self.lag_s:.0f} s behind the leader" if behind else None)

    @property
    def unfit(self) -> str | None:
        """Why the leader should not be stopped yet. Other settings are no reason: waiting does not mend them."""
        copied = self.lag_s is not None and self.lag_s <= _BEHIND_S
        as_warm_as_it_gets = copied or self._store.feed is None or self._old_leader
        return self._contact.unfit or (None if as_warm_as_it_gets else self.trouble)

    async def follow(self) -> None:
        """Run until cancelled."""
        while (feed := self._store.feed) is not None:
            try:
                pause_s = await self._worker.run(self._step, feed)
            except StoreUnavailableError as error:
                pause_s = 1
                if self._mirror is None:
                    self._trouble = f"it cannot load the state: {error}"
                    await self._worker.run(feed.stop)  # or the leader would keep its commits for nobody
            kind = self._trouble or self._contact.trouble or (self.trouble and "behind")
            if kind != self._logged:
                self._logged = kind
                log.warning(f"the standby is not warm: {self.trouble}") if kind else log.info("the standby is warm")
            await asyncio.sleep(pause_s)

    def _step(self, feed: Feed) -> float:
        """Return how long to pause."""
        try:
            if self._mirror is None or self._mirror.settings != self.settings or (self.lag_s or 0) > _GIVE_UP_S:
                self._load(feed)
            if self._mirror is None:
                return _RETRY_S
            current = self._catch_up(feed)
            if self._mirror is not None and self._now() - self._compared_at >= _COMPARE_EVERY_S:
                self._trouble, self._compared_at = self._mirror.difference(self.servers), self._now()
        except StoreUnavailableError:
            raise
        except (EdgeallocError, LookupError) as error:
            self._drop(f"it cannot follow the leader ({error})")
            return _RETRY_S
        return _POLL_S if current else 0

    def _drop(self, trouble: str) -> None:
        self._dropped = len(self._mirror.engine.allocator.users) if self._mirror else self._dropped
        self._mirror, self._trouble = None, trouble

    def _load(self, feed: Feed) -> None:
        if self._mirror is not None:
            self._drop("it is loading the state again")
        with feed.snapshot() as number:
            self._old_leader = number is None
            if number is None:
                self._drop("the leader is of a release that standbys cannot follow")
                return
            if self._dropped > _MANY_USERS:
                collect_garbage()
            with collector_paused():
                mirror = Mirror(self._store, self.settings)
        self._mirror, self._number, self._current_at, self._compared_at = mirror, number, self._now(), -_COMPARE_EVERY_S

    def _catch_up(self, feed: Feed) -> bool:
        """Apply some commits, and return whether that was all."""
        assert self._mirror is not None
        asked = self._now()
        commits, latest = feed.after(self._number)
        for commit in commits:
            if commit.previous != self._number:
                break
            self._mirror.follow(commit.rows)
            self._number = commit.number
        if self._number != (commits[-1].number if commits else latest):
            self._drop("it has missed commits, and is loading the state again")
        elif self._number == latest:
            self._current_at = asked
        return self._number == latest

    def take_over(self) -> Engine | None:
        """Return the state as of the last commit, or None if it must be loaded. Call it with the lease."""
        feed, engine = self._store.feed, None
        if feed is None:
            return None
        try:
            while self._mirror is not None and not self._catch_up(feed):
                pass
            if (mirror := self._mirror) and mirror.settings == self.settings and not mirror.difference(self.servers):
                engine = mirror.take_over()
        except (EdgeallocError, LookupError) as error:
            log.warning(f"the standby's copy cannot be used ({error})")
        self._drop("it has not loaded the state yet")
        feed.stop()
        return engine
