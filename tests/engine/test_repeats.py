from tests.support import Desk, join, leave


def populated():
    desk = Desk()
    desk.events([join("a"), join("b"), join("gone"), leave("gone")])
    desk.events(join("other"), "h")
    return desk


def test_a_gateway_that_returns_has_its_own_users_repeated_once_and_later():
    desk = populated()
    for status in (b"offline", b"online"):
        desk.send("gateways/g/status", status)
    take = desk.engine.repeats.take
    assert take(desk.now + 1) == []
    assert sorted(take(desk.now + 6)) == ["a", "b"]
    assert take(desk.now + 12) == []


def test_nothing_is_repeated_without_an_outage():
    desk = Desk()
    desk.engine.repeats.broker_returned(desk.now)  # the first start, with nobody there
    for _ in range(2):
        desk.send("gateways/g/status", b"online")
        desk.events(join("a"))
    assert desk.engine.repeats.take(desk.now + 60) == []


def test_after_the_broker_returns_every_user_changed_lately_is_repeated_once():
    desk = populated()
    desk.engine.repeats.restored = ["a", "earlier"]
    desk.engine.repeats.broker_returned(desk.now)
    desk.events(join("late"))
    take = desk.engine.repeats.take
    assert sorted(take(desk.now + 6)) == ["a", "b", "earlier", "late", "other"]
    assert take(desk.now + 12) == []
