from itertools import product

from edgealloc.service.broker.voice import REPLIES, Input, Reply, Right, Voice, Word


def test_in_any_order_of_inputs_a_daemon_says_only_what_it_has_earned():
    published = 0
    for inputs in product(Input, repeat=5):
        voice, attempt, stopped = Voice(), [], False
        for happening in inputs:
            could_publish = voice.may(Right.PUBLISH)
            voice.feed(happening)
            attempt = [] if happening is Input.LINK_LOST else [*attempt, happening]
            stopped |= happening is Input.STOP
            rights = set(filter(voice.may, Right))
            if Input.LEASE_CONFIRMED not in attempt:
                assert not rights, inputs
            if rights & {Right.PUBLISH, Right.ANNOUNCE}:
                assert Input.NO_RIVAL in attempt or Input.STATUS_ECHOED in attempt, inputs
            if rights & {Right.PUBLISH, Right.SAY_ONLINE}:
                assert Input.SUBSCRIBED in attempt, inputs
            if stopped:
                assert rights <= ({Right.PUBLISH, Right.ANNOUNCE} if could_publish else set()), inputs
            published += Right.PUBLISH in rights
    assert published


def test_only_the_later_of_two_gives_way_and_never_to_the_mere_call_of_a_successor():
    assert REPLIES.keys() == set(Word)
    assert all(as_first is not Reply.GIVE_WAY for _, as_first in REPLIES.values())
    assert [word for word, (as_later, _) in REPLIES.items() if as_later is not Reply.GIVE_WAY] == [Word.TWIN_CALL]
