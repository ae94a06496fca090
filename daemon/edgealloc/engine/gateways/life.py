"""A gateway's life: whether it is there, and whether its grace time is running.

When the grace time ends, its users are released. It runs while a gateway says that it is offline, and while one that
has promised to answer leaves a resync request unanswered. Requests go out in turn, so after a doubt the time starts
only once the gateway has really been asked.
"""

from enum import StrEnum, auto


class State(StrEnum):
    """What the daemon believes of a gateway."""

    PRESENT = auto()
    DOUBTED = auto()  # its will may have been lost, and its request is waiting to go out
    ASKED = auto()  # it must answer within the grace time
    OFFLINE = auto()  # it must say `online` within the grace time
    OFFLINE_DOUBTED = auto()  # its `online` may have been lost, and its request is waiting to go out
    GONE = auto()  # its users have been released


class Input(StrEnum):
    """What can happen to a gateway."""

    MESSAGE = auto()  # of any kind
    ONLINE = auto()
    OFFLINE = auto()
    SNAPSHOT = auto()  # has been applied whole
    DOUBT = auto()  # the broker may have lost messages, or the beats have stopped
    REQUEST = auto()  # has gone out
    TIME_UP = auto()


S, I = State, Input  # noqa: E741 - so that the table can be read
# An input that is not listed changes nothing. Entering a state in `TIMED`, even from itself, starts the grace time.
TRANSITIONS: dict[State, dict[Input, State]] = {
    S.PRESENT: {I.OFFLINE: S.OFFLINE, I.DOUBT: S.DOUBTED},
    S.DOUBTED: {I.OFFLINE: S.OFFLINE_DOUBTED, I.REQUEST: S.ASKED},
    S.ASKED: {
        I.MESSAGE: S.ASKED,
        I.ONLINE: S.PRESENT,
        I.OFFLINE: S.OFFLINE,
        I.SNAPSHOT: S.PRESENT,
        I.DOUBT: S.DOUBTED,
        I.TIME_UP: S.GONE,
    },
    # Events that were queued can outlast their gateway, so they restart the grace time and do not end it.
    S.OFFLINE: {I.MESSAGE: S.OFFLINE, I.ONLINE: S.PRESENT, I.DOUBT: S.OFFLINE_DOUBTED, I.TIME_UP: S.GONE},
    S.OFFLINE_DOUBTED: {I.ONLINE: S.PRESENT, I.REQUEST: S.OFFLINE},
    S.GONE: {I.MESSAGE: S.OFFLINE, I.ONLINE: S.PRESENT, I.DOUBT: S.OFFLINE_DOUBTED},
}
TIMED = frozenset({S.ASKED, S.OFFLINE})
AWAY = frozenset({S.OFFLINE, S.OFFLINE_DOUBTED, S.GONE})
