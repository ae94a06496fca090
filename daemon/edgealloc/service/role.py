"""Who leads, and why it stops: a daemon leads only while it can commit, hear and be heard.

The store's lease decides who may lead. A leader that cannot do its work stops renewing it, but keeps its state and
keeps trying. A standby takes such a lease only if it can reach the broker itself. So one daemon's trouble causes a
handover, and trouble that all of them share causes none.
"""

from enum import StrEnum, auto
from math import inf

from edgealloc.system.host import host

_LONGEST_RELUCTANCE_S = 60


class Role(StrEnum):
    """What a daemon is doing."""

    STARTING = auto()  # it does not know who has the lease
    STANDBY = auto()  # another daemon has it
    LOADING = auto()
    CONNECTING = auto()
    LEADING = auto()
    CUT_OFF = auto()  # from the broker; its lease lapses soon
    STUCK = auto()  # its commits fail; its lease has lapsed


class Input(StrEnum):
    """What can happen to a daemon."""

    LEASE_BUSY = auto()
    LEASE_WON = auto()
    LEASE_LOST = auto()
    LOADED = auto()
    OUTDATED = auto()  # devices have heard revs that its state does not know
    ONLINE = auto()  # it is subscribed, and has heard its own status
    BROKER_FAILS = auto()
    BROKER_ANSWERS = auto()
    COMMITS_FAIL = auto()
    COMMITS_WORK = auto()


R, I = Role, Input  # noqa: E741 - so that the table can be read
_IN_ANY_TERM = {I.LEASE_LOST: R.STARTING, I.COMMITS_FAIL: R.STUCK}
# An input that is not listed changes nothing.
TRANSITIONS: dict[Role, dict[Input, Role]] = {
    R.STARTING: {I.LEASE_BUSY: R.STANDBY, I.LEASE_WON: R.LOADING},
    R.STANDBY: {I.LEASE_WON: R.LOADING},
    R.LOADING: {**_IN_ANY_TERM, I.LOADED: R.CONNECTING},
    R.CONNECTING: {**_IN_ANY_TERM, I.ONLINE: R.LEADING, I.BROKER_FAILS: R.CUT_OFF, I.OUTDATED: R.LOADING},
    R.LEADING: {**_IN_ANY_TERM, I.BROKER_FAILS: R.CUT_OFF, I.OUTDATED: R.LOADING},
    R.CUT_OFF: {**_IN_ANY_TERM, I.BROKER_ANSWERS: R.CONNECTING, I.OUTDATED: R.LOADING},
    R.STUCK: {I.LEASE_LOST: R.STARTING, I.COMMITS_WORK: R.CUT_OFF},
}


class Leadership:
    """One daemon's role, and what follows from it for the lease."""

    def __init__(self, lease_s: float) -> None:
        self._lease_s, self._now = lease_s, host().monotonic
        self.role = Role.STARTING
        self._failing_since = inf  # the first failure since it was last online
        self._vain_terms = 0  # in a row, in which it never came online
        self._term_ended = -inf

    def feed(self, happening: Input) -> None:
        if (role := TRANSITIONS[self.role].get(happening)) is None:
            return
        self.role = role
        if happening is Input.LEASE_WON:
            self._failing_since, self._vain_terms = inf, self._vain_terms + 1
        elif happening is Input.LEASE_LOST:
            self._term_ended = self._now()
        elif role is Role.LEADING:
            self._failing_since, self._vain_terms = inf, 0
        elif role in (Role.CUT_OFF, Role.STUCK):
            self._failing_since = min(self._failing_since, self._now())

    @property
    def in_term(self) -> bool:
        """Whether it is the last to have won the lease, as far as it knows."""
        return self.role not in (Role.STARTING, Role.STANDBY)

    @property
    def lease_until(self) -> float:
        """How long it should keep the lease. Half a lease is time enough to get over a connection that broke."""
        if self.role is Role.CUT_OFF:
            return self._failing_since + self._lease_s / 2
        return -inf if self.role is Role.STUCK else inf

    @property
    def reluctant(self) -> bool:
        """Whether it has lately tried to lead and done no better, and so should leave a living leader alone."""
        wait_s = min(self._lease_s * (2 ** min(self._vain_terms, 10) - 1), _LONGEST_RELUCTANCE_S)
        return self._now() < self._term_ended + wait_s
