from itertools import product
from math import inf

import pytest

from edgealloc.service.role import Input, Leadership, Role

WAYS = {
    Role.STARTING: [],
    Role.STANDBY: [Input.LEASE_BUSY],
    Role.LOADING: [Input.LEASE_WON],
    Role.CONNECTING: [Input.LEASE_WON, Input.LOADED],
    Role.LEADING: [Input.LEASE_WON, Input.LOADED, Input.ONLINE],
    Role.CUT_OFF: [Input.LEASE_WON, Input.LOADED, Input.ONLINE, Input.BROKER_FAILS],
    Role.STUCK: [Input.LEASE_WON, Input.LOADED, Input.ONLINE, Input.COMMITS_FAIL],
}


def after(*inputs):
    leadership = Leadership(lease_s=5)
    for each in inputs:
        leadership.feed(each)
    return leadership


@pytest.mark.parametrize(("role", "happening"), list(product(Role, Input)))
def test_a_daemon_leads_only_while_it_can_commit_hear_and_be_heard(role, happening):
    before, now = after(*WAYS[role]), after(*WAYS[role], happening)
    assert before.role is role
    assert now.in_term == (happening is Input.LEASE_WON or (before.in_term and happening is not Input.LEASE_LOST))
    if now.role is Role.LEADING and role is not Role.LEADING:
        assert (role, happening) == (Role.CONNECTING, Input.ONLINE)
    if happening in (Input.BROKER_FAILS, Input.COMMITS_FAIL) and role in (Role.CONNECTING, Role.LEADING):
        assert now.lease_until < inf
    if role is Role.STUCK and now.in_term:
        assert now.lease_until < inf


def test_attempts_that_fail_half_way_do_not_prolong_the_lease():
    leadership = after(*WAYS[Role.CUT_OFF])
    first = leadership.lease_until
    leadership.feed(Input.BROKER_ANSWERS)
    leadership.feed(Input.BROKER_FAILS)
    assert leadership.lease_until == first


def test_only_a_term_in_vain_makes_a_daemon_reluctant():
    assert not after(*WAYS[Role.CUT_OFF], Input.LEASE_LOST).reluctant
    assert after(*WAYS[Role.CONNECTING], Input.BROKER_FAILS, Input.LEASE_LOST).reluctant
