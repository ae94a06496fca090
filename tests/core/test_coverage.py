from random import Random

import numpy as np
import pytest

from edgealloc.settings.levels import PAPER_MODEL
from tests.core.door import Door
from tests.core.invariants import covers
from tests.support import server


@pytest.mark.parametrize("centre", [(0, 0), (-37.8, 145), (12, 180), (78, -180), (89.999, 30), (-90, 0)])
@pytest.mark.parametrize("radius", [150, 4000, 190_000])
def test_the_grids_agree_with_great_circle_distance(centre, radius):
    random, allocator = Random(f"{centre}{radius}"), Door(PAPER_MODEL)

    def spot():
        reach = 2 * radius / 111_195
        lat = max(-90, min(90, centre[0] + random.uniform(-reach, reach)))
        east = random.uniform(-1, 1) * min(180, reach / max(np.cos(np.radians(lat)), 1e-9))
        return lat, float((centre[1] + east + 180) % 360 - 180)

    for number in range(20):  # servers find the users that came before them, and users the servers
        allocator.set_server(server(str(number % 12), disc=(*spot(), radius * random.uniform(0.1, 1))))
        for user in range(10):
            allocator.place(f"{number}-{user}", spot())
    users = list(allocator.users.values())
    expected = [tuple(s for s in allocator.servers.values() if covers(s.spec, user)) for user in users]
    assert [user.group.servers for user in users] == expected
    assert len(set(expected)) > 5


def test_both_names_of_the_180th_meridian_are_one_place():
    allocator = Door(PAPER_MODEL)
    allocator.set_server(server("s", disc=(10, 180, 5)))
    assert allocator.place("east", (10, 180.0)).server is allocator.place("west", (10, -180.0)).server is not None


def test_a_named_server_may_register_later():
    allocator = Door(PAPER_MODEL)
    user = allocator.place("u", ["late"])
    allocator.set_server(server("late"))
    assert user.server.id == "late"
