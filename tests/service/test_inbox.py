from types import SimpleNamespace

from edgealloc.mqtt.wire import Message
from edgealloc.service.inbox import Inbox
from edgealloc.settings.schema import Limits
from tests.support import Desk, encoded, join


class Recorder(SimpleNamespace):
    __hash__ = object.__hash__


def setup(**limits):
    acked = []
    return Inbox(Desk(limits=Limits(**limits)).engine), Recorder(ack=acked.append), acked


def message(packet, payload, gateway="g", again=False):
    return Message(f"edgealloc/gateways/{gateway}/events", encoded(payload), False, packet, again)


def test_acknowledgements_keep_the_order_of_arrival_and_come_once():
    inbox, link, acked = setup()
    inbox.receive(link, message(1, [join(str(n)) for n in range(250)]))
    inbox.receive(link, message(2, join("quick"), "h"))
    inbox.receive(link, message(2, join("quick"), "h", again=True))
    inbox.work(10, lanes=False)
    inbox.acknowledge()
    assert (acked, "quick" in inbox._engine.allocator.users) == ([], True)
    while inbox.lanes:
        inbox.work(10, lanes=True)
    inbox.acknowledge()
    assert acked == [1, 2]


def test_a_flood_that_no_window_holds_back_is_bounded():
    inbox, link, _ = setup(backlog_bytes=50_000)
    for number in range(5000):
        inbox.receive(link, message(0, join(str(number))))
    assert len(inbox) <= 50
    assert (inbox.overflowed, inbox.dropped) == (link, 5000 - len(inbox))


def test_a_bug_in_one_message_does_not_end_the_daemon_or_come_back(monkeypatch):
    inbox, link, acked = setup()
    monkeypatch.setattr(inbox._engine.allocator, "apply", lambda *_: 1 / 0)
    inbox.receive(link, message(1, join("u")))
    inbox.work(10, lanes=True)
    inbox.acknowledge()
    assert (acked, inbox._engine.outcomes["invalid", "failed"]) == ([1], 1)
