"""A server's life: what its own words and its silence mean. The status that the operator sets is a separate matter.

A server that goes offline takes no new users at once, and is emptied when its grace time ends. If many go together,
the network is the likelier culprit, and they keep their users for longer. One that has announced its leaving is no
sign of that. One that keeps crashing is emptied, and must stay up for a while before it is trusted again.
"""

from enum import StrEnum, auto

from edgealloc.core.model import Status


class State(StrEnum):
    """What the daemon believes of a server."""

    ONLINE = auto()  # also that of a server which reports no health
    UNCONFIRMED = auto()  # known only from a backup or a retained message
    RETURNED = auto()  # it takes new users again, and is not filled from next door until it has stayed up
    MISSING = auto()  # offline without warning, and still with its users
    HELD = auto()  # likewise, together with many others
    LOST = auto()  # offline without warning, and emptied
    LEAVING = auto()  # it has asked to be drained
    DEPARTING = auto()  # offline as announced, and still with the users that could not be moved
    LEFT = auto()  # offline as announced, and emptied
    CRASHING = auto()  # offline again after several short runs, and emptied
    ON_TRIAL = auto()  # up after that, and without users until it has stayed up


class Input(StrEnum):
    """What can happen to a server."""

    ONLINE = auto()  # it says so, or speaks after a silence
    OFFLINE = auto()  # its will, or a silence
    LEAVING = auto()
    STAYING = auto()  # it takes its leaving back, or a new run has started
    OUTAGE = auto()  # it is one of many that have gone
    CRASH_LOOP = auto()
    DOUBT = auto()  # the state is from a backup
    TIME_UP = auto()


S, I = State, Input  # noqa: E741 - so that the table can be read
# An input that is not listed changes nothing.
TRANSITIONS: dict[State, dict[Input, State]] = {
    S.ONLINE: {I.OFFLINE: S.MISSING, I.LEAVING: S.LEAVING, I.CRASH_LOOP: S.ON_TRIAL, I.DOUBT: S.UNCONFIRMED},
    S.UNCONFIRMED: {I.ONLINE: S.ONLINE, I.OFFLINE: S.MISSING, I.LEAVING: S.LEAVING},
    S.RETURNED: {
        I.OFFLINE: S.MISSING,
        I.LEAVING: S.LEAVING,
        I.CRASH_LOOP: S.ON_TRIAL,
        I.DOUBT: S.UNCONFIRMED,
        I.TIME_UP: S.ONLINE,
    },
    S.MISSING: {
        I.ONLINE: S.RETURNED,
        I.LEAVING: S.DEPARTING,
        I.OUTAGE: S.HELD,
        I.CRASH_LOOP: S.CRASHING,
        I.TIME_UP: S.LOST,
    },
    S.HELD: {I.ONLINE: S.RETURNED, I.LEAVING: S.DEPARTING, I.DOUBT: S.MISSING, I.TIME_UP: S.LOST},
    S.LOST: {I.ONLINE: S.ONLINE, I.LEAVING: S.LEFT, I.CRASH_LOOP: S.CRASHING},
    S.LEAVING: {I.OFFLINE: S.DEPARTING, I.STAYING: S.ONLINE},
    S.DEPARTING: {I.ONLINE: S.LEAVING, I.STAYING: S.MISSING, I.TIME_UP: S.LEFT},
    S.LEFT: {I.ONLINE: S.LEAVING, I.STAYING: S.LOST},
    S.CRASHING: {I.ONLINE: S.ON_TRIAL, I.LEAVING: S.LEFT},
    S.ON_TRIAL: {I.OFFLINE: S.CRASHING, I.LEAVING: S.LEAVING, I.CRASH_LOOP: S.ON_TRIAL, I.TIME_UP: S.ONLINE},
}

LIVE = frozenset({S.ONLINE, S.RETURNED})  # those whose going would be a surprise
IN_GRACE = frozenset({S.MISSING, S.HELD, S.DEPARTING})  # among these, the time that is running is not started again
OFFLINE = IN_GRACE | {S.LOST, S.LEFT, S.CRASHING}
ANNOUNCED = frozenset({S.LEAVING, S.DEPARTING, S.LEFT})

BY_RESTRICTION: tuple[Status, ...] = ("up", "cordoned", "draining", "down", "removed")
# The most that the core may do with a server in each state. The operator's status can only restrict it further.
ALLOWS: dict[State, Status] = {
    **dict.fromkeys((S.ONLINE, S.UNCONFIRMED, S.RETURNED), "up"),
    **dict.fromkeys((S.MISSING, S.HELD), "cordoned"),
    **dict.fromkeys((S.LEAVING, S.DEPARTING), "draining"),
    **dict.fromkeys((S.LOST, S.LEFT, S.CRASHING, S.ON_TRIAL), "down"),
}
