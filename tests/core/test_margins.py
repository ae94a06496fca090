"""Margins, lingering and unknown round trips, under every policy."""

import pytest

from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.model import Disc, ServerSpec, exact
from edgealloc.core.policies import POLICIES
from tests.core.door import city, places

pytestmark = pytest.mark.parametrize("policy", POLICIES)


def at(metres):
    return metres / METRES_PER_DEGREE, 50.0


def one_seat(policy, **tuning):
    allocator = city(policy, tuning)
    allocator.set_server(ServerSpec("a", (exact(2),) * 4, Disc(0, 50, 100)))
    return allocator


def test_a_margin_keeps_a_user_and_admits_nobody(policy):
    allocator = one_seat(policy, coverage_margin_m=20)
    assert allocator.place("u", at(110)).reason == "no_coverage"
    allocator.place("u", at(0))
    assert allocator.place("u", at(119)).server
    assert allocator.place("u", at(121)).reason == "no_coverage"
    assert allocator.place("u", at(119)).reason == "no_coverage"


def test_so_does_a_margin_on_the_round_trip(policy):
    allocator = one_seat(policy, rtt_margin_ms=10)
    seen = [allocator.place("u", {"a": ms}, max_rtt_ms=50).reason for ms in (55, 50, 60, 61, 55)]
    assert seen == ["no_match", None, None, "no_match", "no_match"]


@pytest.mark.parametrize("slip", ["a fix at 0,0", "a leave before the join"])
def test_a_lingering_user_keeps_its_seat_and_hears_nothing(policy, slip):
    allocator = one_seat(policy, linger_s=5)
    allocator.place("u", at(0), pinned=True)
    allocator.place("next", at(0))
    allocator.changes()
    allocator.leave("u") if "leave" in slip else allocator.place("u", (0.0, 0.0), pinned=True)
    allocator.wait(4.9)
    allocator.place("u", at(5), pinned=True)
    allocator.rest()
    assert allocator.changes() == []


def test_lingering_counts_from_the_first_report_and_ends_with_the_last(policy):
    allocator = one_seat(policy, linger_s=5)
    allocator.place("u", at(0))
    allocator.place("next", at(0))
    allocator.place("u", at(500))
    allocator.wait(4)
    allocator.leave("u")
    assert places(allocator) == {"u": ("a", 0), "next": None}
    allocator.wait(1)
    assert places(allocator) == {"next": ("a", 0)}


def test_a_user_in_the_cloud_does_not_linger(policy):
    allocator = one_seat(policy, linger_s=5)
    allocator.place("u", at(500))
    allocator.leave("u")
    assert not allocator.users


def test_a_server_whose_probe_timed_out_is_the_last_resort(policy):
    allocator = city(policy, {"serve_bonus": 10}, b=99, a=2)
    assert allocator.place("first", {"a": 15, "b": None}).server.id == "a"
    assert allocator.place("second", {"a": 15, "b": None}).server.id == "b"
    assert allocator.place("strict", {"a": 15, "b": None}, max_rtt_ms=50).server is None
    assert allocator.place("unmeasured", {"a": None, "b": None}, max_rtt_ms=50).server.id == "b"
    allocator.rest()
    assert allocator.users["first"].server.id == "a"
