"""Who may speak on the broker, and say what.

Daemons of one prefix share a client id, a status and the users' topics. A lease keeps them apart only within one
store, so each attempt to connect begins with a call for other leaders, over a connection of its own. `TRANSITIONS`
takes the attempt from there, `RIGHTS` says what it may do meanwhile, and `REPLIES` which of two leaders stays.

A broker drops in silence what its access rules refuse. So a daemon trusts no silence before it has heard itself.
"""

from enum import Enum, auto


class Stage(Enum):
    """How far the present attempt has come."""

    AWAY = auto()  # from the broker, or without the store's word that it has the lease
    CALLING = auto()  # for other leaders
    CLEARED = auto()  # it has heard its own call, and nobody who came first
    ON_TRIAL = auto()  # subscribed without having heard its own call, so it may be deaf to another leader
    SPEAKING = auto()
    LEAVING = auto()  # what is committed still goes out
    SILENT = auto()  # for good


class Input(Enum):
    """What can happen to an attempt."""

    LEASE_CONFIRMED = auto()
    NO_RIVAL = auto()
    SUBSCRIBED = auto()
    STATUS_ECHOED = auto()
    LINK_LOST = auto()  # also dropped, since the lease has lapsed or its markers no longer return
    STOP = auto()  # the daemon stops, gives way, or must load its state again


class Right(Enum):
    """What a daemon can do on the broker."""

    CALL = auto()  # and answer calls
    ANNOUNCE = auto()  # replace the retained word of whose state spoke last
    TAKE_INPUT = auto()  # what it does not take stays unacknowledged, for the next daemon
    SAY_ONLINE = auto()
    PUBLISH = auto()  # assignments, rosters and markers; only then do timers run


S, I, R = Stage, Input, Right  # noqa: E741 - so that the tables can be read
_ENDS = {I.LINK_LOST: S.AWAY, I.STOP: S.SILENT}
# An input that is not listed changes nothing.
TRANSITIONS: dict[Stage, dict[Input, Stage]] = {
    S.AWAY: {**_ENDS, I.LEASE_CONFIRMED: S.CALLING},
    S.CALLING: {**_ENDS, I.NO_RIVAL: S.CLEARED, I.SUBSCRIBED: S.ON_TRIAL},
    S.CLEARED: {**_ENDS, I.SUBSCRIBED: S.SPEAKING},
    S.ON_TRIAL: {**_ENDS, I.STATUS_ECHOED: S.SPEAKING},
    S.SPEAKING: {**_ENDS, I.STOP: S.LEAVING},
    S.LEAVING: {I.LINK_LOST: S.SILENT},
    S.SILENT: {},
}
RIGHTS: dict[Stage, set[Right]] = {
    S.AWAY: set(),
    S.CALLING: {R.CALL, R.TAKE_INPUT},
    S.CLEARED: {R.CALL, R.TAKE_INPUT, R.ANNOUNCE},
    S.ON_TRIAL: {R.CALL, R.TAKE_INPUT, R.SAY_ONLINE},
    S.SPEAKING: set(Right),
    S.LEAVING: {R.ANNOUNCE, R.PUBLISH},
    S.SILENT: set(),
}


class Word(Enum):
    """What another daemon has said. A twin has the same state, and is nearly always a predecessor or a successor."""

    CALL = auto()
    ANSWER = auto()  # to our call
    TWIN_CALL = auto()
    TWIN_ANSWER = auto()  # which proves a second store, since ours has confirmed our lease meanwhile
    TWIN_CLAIM = auto()  # a call from one who has that proof of us


class Reply(Enum):
    """What a daemon does about another's word."""

    GIVE_WAY = auto()
    ANSWER = auto()
    CLAIM = auto()


# If the other came first, and if this one did.
REPLIES: dict[Word, tuple[Reply, Reply | None]] = {
    Word.CALL: (Reply.GIVE_WAY, Reply.ANSWER),
    Word.ANSWER: (Reply.GIVE_WAY, None),
    Word.TWIN_CALL: (Reply.ANSWER, Reply.ANSWER),
    Word.TWIN_ANSWER: (Reply.GIVE_WAY, Reply.CLAIM),
    Word.TWIN_CLAIM: (Reply.GIVE_WAY, Reply.ANSWER),
}


class Voice:
    """One leader's stage, and what follows from it."""

    def __init__(self) -> None:
        self.stage = Stage.AWAY

    def feed(self, happening: Input) -> None:
        self.stage = TRANSITIONS[self.stage].get(happening, self.stage)

    def may(self, right: Right) -> bool:
        return right in RIGHTS[self.stage]
