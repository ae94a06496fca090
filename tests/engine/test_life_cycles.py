"""Every pair of state and input, against the tables of docs/lives.md and against rules that no table may break."""

import itertools
import re
from math import inf

import pytest

from edgealloc.engine.gateways import life as gateway_life
from edgealloc.engine.servers import life as server_life
from tests.support import ROOT, Desk, capacity, join


def documented(heading):
    """Return each state in the table under a heading, with what it becomes in time."""
    section = (ROOT / "docs" / "lives.md").read_text().partition(f"## {heading}\n")[2].partition("\n#")[0]
    return dict(re.findall(r"^\| `(\w+)` \|.*?(?:`(\w+)` )?\|$", section, re.MULTILINE))


def walk(life, heading, step):
    in_time = {}
    for state, happening in itertools.product(life.State, life.Input):
        reached = step(state, happening)
        assert reached is life.TRANSITIONS[state].get(happening, state), (state, happening)
        if happening is life.Input.TIME_UP:
            in_time[state.name.lower()] = "" if reached is state else reached.name.lower()
    assert in_time == documented(heading)


def test_a_server_goes_from_each_state_by_each_input_as_documented():
    def step(state, happening):
        desk = Desk()
        desk.server("s", capacity=capacity(8))
        desk.send("servers/s/status", b"online")
        desk.events(join("u", "s"))
        health = desk.engine.health
        health._enter("s", health.of["s"], state)
        health._feed("s", happening)
        list(desk.engine.fleet.follow_health("s"))
        desk.take_batch()
        now = health.state("s")
        assert (health.word("s") == "offline") == (now in server_life.OFFLINE)
        assert desk.engine.allocator.servers["s"].open == (server_life.ALLOWS[now] == "up")
        desk.wait(400, steps=40)
        assert (desk.held["u"]["server"] is None) == (now in server_life.OFFLINE), "in the end, offline means empty"
        return now

    walk(server_life, "A server's life", step)


def test_a_gateway_goes_from_each_state_by_each_input_as_documented():
    def step(state, happening):
        desk = Desk()
        desk.events(join("u"))
        gateways = desk.engine.gateways
        gateway = gateways.known["g"]
        gateway.state = state
        gateways._feed(gateway, happening)
        if happening in gateway_life.TRANSITIONS[state]:
            assert (gateway.release_at < inf) == (gateway.state in gateway_life.TIMED)
        return gateway.state

    walk(gateway_life, "A gateway's life", step)


@pytest.mark.parametrize(("life", "healthy"), [(server_life, "ONLINE"), (gateway_life, "PRESENT")])
def test_every_state_can_be_reached_and_none_is_a_trap(life, healthy):
    def reached(state):
        found = [state]
        for each in found:
            found += set(life.TRANSITIONS[each].values()) - set(found)
        return set(found)

    assert reached(life.State[healthy]) == set(life.State)
    assert all(life.State[healthy] in reached(state) for state in life.State)
