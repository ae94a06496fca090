from hypothesis import given, settings
from hypothesis import strategies as st

from edgealloc.settings.schema import Limits
from tests.support import Desk, encoded, join, leave, slow


def snapshot(*users, **extra):
    return {"type": "snapshot", "users": [join(user) for user in users], **extra}


def numbered(event, seq, boot="b"):
    return event | {"boot": boot, "seq": seq}


def reasons(desk, seconds=1):
    desk.wait(seconds)
    return [(gateway, body["reason"]) for gateway, body in desk.take("resync")]


USERS, LATS = st.sampled_from("abcd"), st.integers(0, 9)
STEPS = st.lists(st.tuples(USERS, st.none() | LATS) | st.dictionaries(USERS, LATS), min_size=1, max_size=14)


@slow
@settings(max_examples=400)
@given(STEPS, st.data())
def test_any_duplication_and_order_give_the_same_users_and_positions(steps, data):
    events, expected = [], {}
    for seq, step in enumerate(steps, start=1):
        if isinstance(step, dict):
            event, expected = {"type": "snapshot", "users": [join(u, lat=lat) for u, lat in step.items()]}, dict(step)
        elif step[1] is None:
            event, _ = leave(step[0]), expected.pop(step[0], None)
        else:
            event, expected[step[0]] = join(step[0], lat=step[1]), step[1]
        events.append(numbered(event, seq))
    desk = Desk()
    for event in data.draw(st.permutations(events + data.draw(st.lists(st.sampled_from(events), max_size=8)))):
        desk.events(event)
    assert {name: user.where[0] for name, user in desk.users.items()} == expected
    assert not desk.engine.gateways.known["g"].ordering.ahead


def test_a_leave_counts_only_from_the_gateway_that_last_placed_the_user():
    desk = Desk()
    desk.events(join("u"), "old")
    desk.events(join("u"), "new")
    desk.events(leave("u"), "old")
    assert "u" in desk.users
    desk.events(leave("u"), "new")
    assert desk.held["u"] is None
    assert reasons(desk) == []


def test_a_handover_that_arrives_backwards_asks_the_other_gateway():
    desk = Desk()
    desk.events(join("u"), "new")
    desk.events([join("u"), leave("u")], "old")
    assert reasons(desk) == [("new", "handover")]


def test_a_snapshot_replaces_only_its_gateways_users_and_spares_a_bad_entry():
    desk = Desk()
    desk.events([join("gone"), join("kept"), join("bad")])
    desk.events(join("other"), "h")
    batch = desk.events({"type": "snapshot", "users": [join("kept"), join("bad", lat=99), join("new")]})
    assert set(desk.users) == {"kept", "bad", "new", "other"}
    assert set(batch.assignments) == {"gone", "new"}
    assert desk.take("errors")[0][1]["field"] == "users[1].lat"


def test_a_long_snapshot_does_not_take_back_a_user_who_has_since_joined_elsewhere():
    desk = Desk()
    work = desk.engine.handle("edgealloc/gateways/g/events", encoded(snapshot(*map(str, range(300)))))
    next(work)
    desk.events(join("299"), "h")
    list(work)
    assert (len(desk.users), desk.engine.owners.of["299"].id) == (300, "h")


def test_a_gap_is_asked_about_until_it_closes():
    desk = Desk()
    desk.events([numbered(join("a"), 1), numbered(join("c"), 3)])
    assert reasons(desk) == reasons(desk, 3) == [("g", "gap")]
    desk.events(numbered(join("b"), 2))
    assert reasons(desk, 100) == []
    assert set(desk.users) == set("abc")


def test_a_refused_event_leaves_no_gap():
    desk = Desk()
    desk.events([numbered(join("a", lat=99), 1), numbered(join("b"), 2)])
    assert reasons(desk) == []


def test_memory_behind_a_gap_is_bounded():
    desk = Desk(limits=Limits(reorder_window=10))
    desk.events([numbered(leave(f"u{seq}"), seq) for seq in range(2, 1000, 2)])
    ordering = desk.engine.gateways.known["g"].ordering
    assert max(len(ordering.ahead), len(ordering._newest)) <= 10
    assert reasons(desk) == [("g", "gap")]


def test_a_new_boot_brings_a_resync_and_retires_the_old_one():
    desk = Desk()
    desk.events(numbered(join("a"), 1, "first"))
    desk.events(numbered(join("b"), 1, "second"))
    assert reasons(desk) == [("g", "boot")]
    desk.events(numbered(join("late"), 2, "first"))
    assert set(desk.users) == {"a", "b"}


def test_a_straggler_from_an_unseen_boot_does_not_lock_out_the_live_one():
    desk = Desk()
    desk.events(numbered(snapshot("a"), 1, "live"))
    desk.events(numbered(join("straggler"), 9, "dead"))
    assert reasons(desk)
    desk.events([numbered(snapshot("a"), 2, "live"), numbered(join("b"), 3, "live")])
    assert set(desk.users) == {"a", "b"}


def test_an_offline_gateways_users_are_released_after_the_grace_time_unless_it_returns():
    desk = Desk()
    for gateway in ("dead", "back"):
        desk.events(join(gateway), gateway)
        desk.send(f"gateways/{gateway}/status", b"offline")
    desk.events(join("queued"), "dead")
    desk.wait(59)
    desk.send("gateways/back/status", b"online")
    assert len(desk.users) == 3
    desk.wait(2)
    assert set(desk.users) == {"back"}
    desk.take("resync")
    desk.send("gateways/dead/status", b"online")
    assert reasons(desk) == [("dead", "released")]


def test_after_a_reconnect_only_a_gateway_that_promised_to_answer_is_presumed_dead():
    desk = Desk()
    desk.events(snapshot("dead", answers_resync=True), "dead")
    desk.events(snapshot("alive", answers_resync=True), "alive")
    desk.events(snapshot("plain"), "plain")
    desk.engine.gateways.reconnected()
    assert len(reasons(desk)) == 3
    desk.send("gateways/dead/status", b"online", retained=True)
    desk.events(snapshot("alive", answers_resync=True), "alive")
    desk.wait(61)
    assert set(desk.users) == {"alive", "plain"}


def test_a_retained_event_is_ignored_and_reported():
    desk = Desk()
    desk.send("gateways/g/events", join("u"), retained=True)
    assert not desk.users
    assert "retained" in desk.take("errors")[0][1]["error"]


def test_users_and_gateways_past_their_limits_are_refused_until_there_is_room():
    desk = Desk(limits=Limits(users=1, gateways=1))
    desk.events([join("a"), join("b"), join("a", lat=5)])
    desk.events(join("c"), "h")
    assert [body["error"].split("(")[1] for _, body in desk.take("errors")] == ["limits.users)", "limits.gateways)"]
    assert desk.users["a"].where[0] == 5
    desk.events(leave("a"))
    desk.wait(61)
    desk.events(join("c"), "h")
    assert set(desk.users) == {"c"}


def test_errors_past_the_limit_are_counted_and_do_not_silence_other_senders():
    desk = Desk()
    desk.wait(1)
    desk.events([7] * 500)
    desk.events(7, "quiet")
    assert len(desk.take("errors")) == 201
    desk.wait(1)
    assert [(gateway, body["unreported"]) for gateway, body in desk.take("errors")] == [("g", 300)]


def test_a_gateway_that_restarts_its_seq_without_a_boot_is_told():
    desk = Desk()
    desk.events([join("a", seq=1), join("b", seq=2), join("c", seq=1)])
    assert "must send a new boot" in desk.take("errors")[0][1]["error"]
    desk.send("gateways/g/status", b"offline")
    desk.events(join("c", seq=1))
    assert "c" in desk.users


def parts(*lots, seq=1):
    fields = {"type": "snapshot_part", "parts": len(lots), "answers_resync": True, "boot": "b", "seq": seq}
    return [fields | {"part": n, "users": [join(user) for user in lot]} for n, lot in enumerate(lots, start=1)]


def test_a_user_who_passes_through_another_gateway_during_a_snapshot_is_not_lost():
    desk = Desk()
    desk.events(join("299"), "h")
    work = desk.engine.handle("edgealloc/gateways/g/events", encoded(snapshot(*map(str, range(300)))))
    next(work)
    desk.events([join("299"), leave("299")], "h")
    list(work)
    assert "299" in desk.users


def test_a_snapshot_that_was_overtaken_for_a_user_is_asked_for_again_when_that_user_leaves():
    desk = Desk()
    work = desk.engine.handle("edgealloc/gateways/g/events", encoded(snapshot(*map(str, range(300)))))
    next(work)
    desk.events(join("299"), "h")
    list(work)
    desk.events(leave("299"), "h")
    desk.wait(1)
    assert ("g", {"reason": "handover"}) in desk.take("resync")


def test_an_online_that_comes_between_a_reconnect_and_its_request_ends_the_grace_time():
    desk = Desk()
    desk.events(join("a"))
    desk.send("gateways/g/status", b"offline")
    desk.engine.reconnected()
    desk.send("gateways/g/status", b"online")
    desk.wait(200, steps=10)
    assert "a" in desk.users


def test_a_will_that_overtakes_an_unknown_gateways_events_still_releases_them():
    desk = Desk()
    desk.send("gateways/g/status", b"offline", retained=True)
    desk.events(join("a"))
    desk.wait(70, steps=7)
    assert not desk.users


def test_events_restart_the_grace_time():
    desk = Desk()
    desk.events(join("a"))
    desk.send("gateways/g/status", b"offline")
    desk.wait(50)
    desk.events(join("b"))
    desk.wait(50)
    assert len(desk.users) == 2
    desk.wait(11)
    assert not desk.users


def test_a_grace_time_ends_only_once_all_that_was_sent_before_has_been_heard():
    desk = Desk()
    desk.events(join("a"))
    desk.send("gateways/g/status", b"offline")
    desk.engine.clock.now += 500
    assert desk.engine.tick(1, heard_until=desk.now + 59) == []


@given(st.permutations(parts("ab", "c", "d", seq=2) * 2))
def test_parts_in_any_order_clear_nobody_until_all_are_there(order):
    desk = Desk()
    desk.events(numbered(snapshot("a", "d", "gone"), 1))
    for index, part in enumerate(order, start=1):
        desk.events(part)
        whole = len({each["part"] for each in order[:index]}) == 3
        assert set(desk.users) == (set("abcd") if whole else {"a", "d", "gone"})


def test_a_snapshot_that_is_cut_short_is_asked_for_again_but_not_while_it_comes():
    desk = Desk()
    for part in parts(*"abcde")[:-1]:
        desk.events(part)
        assert reasons(desk, 5) == []
    assert reasons(desk, 10) == [("g", "gap")]


def test_a_beat_shows_a_lost_tail_and_its_absence_a_lost_will():
    desk, beat = Desk(), {"type": "beat", "boot": "b", "last": 1, "beat_s": 15}
    desk.events(numbered(snapshot("a", answers_resync=True), 1))
    assert not desk.events(beat).records
    assert reasons(desk) == []
    desk.events(beat | {"last": 5})
    assert reasons(desk) == [("g", "gap")]
    desk.events(numbered(snapshot("a", answers_resync=True, beat_s=15), 6))
    assert reasons(desk, 44) == []
    assert reasons(desk, 2) == [("g", "silence")]
    desk.wait(61)
    assert not desk.users


def test_large_gateways_are_asked_in_turn_and_their_grace_time_starts_then(monkeypatch):
    monkeypatch.setattr("edgealloc.engine.gateways.resyncs._AWAITED_USERS", 5)
    desk = Desk(gateway_grace_s=3)
    for name in "ghi":
        desk.events(snapshot(*(f"{name}{n}" for n in range(4)), answers_resync=True), name)
    desk.engine.reconnected()
    for name in "ghi":
        assert reasons(desk, 1.5) == [(name, "reconnect")]
        desk.events(snapshot(*(f"{name}{n}" for n in range(4)), answers_resync=True), name)
    assert len(desk.users) == 12


def test_the_names_that_users_hold_are_bounded():
    desk = Desk(limits=Limits(named_total=3))
    desk.events([join("a", "x", "y"), join("b", "x", "y"), join("a", "y", "z"), join("c", "x")])
    assert set(desk.users) == {"a", "c"}
    assert "limits.named_total" in desk.take("errors")[0][1]["error"]


TERMS = st.sampled_from([{}, {"priority": 2}, {"priority": 3}])


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(st.sampled_from(["join", "move", "bare move", "leave", "snapshot", "empty"]), TERMS), max_size=7
    ),
    st.data(),
)
def test_any_order_gives_the_same_terms(steps, data):
    events, expected = [], None
    for seq, (kind, terms) in enumerate(steps, start=1):
        event = {
            "bare move": join("u", type="move"),
            "leave": leave("u"),
            "snapshot": {"type": "snapshot", "users": [join("u", terms=terms)]},
            "empty": snapshot(),
        }.get(kind) or join("u", type=kind, terms=terms)
        events.append(numbered(event, seq))
        expected = (
            None if kind in ("leave", "empty") else (expected or 1) if kind == "bare move" else terms.get("priority", 1)
        )
    desk = Desk()
    for event in data.draw(st.permutations(events)):
        desk.events(event)
    assert (desk.users["u"].terms.priority if desk.users else None) == expected


def test_terms_of_another_type_are_ignored_and_a_bad_term_refuses_its_event():
    desk = Desk()
    bad = [{"priority": 0}, {"max_level": "W9"}, {"labels": []}, {"max_rtt_ms": -1}, {"pinned": 2}]
    desk.events([join("old", terms="v2"), join("odd", terms={"accepted": True}), *(join("u", terms=t) for t in bad)])
    assert set(desk.users) == {"old", "odd"}
    fields = [body["field"].partition(".")[2] for _, body in desk.take("errors")]
    assert fields == ["terms", *(f"terms.{name}" for terms in bad for name in terms)]
