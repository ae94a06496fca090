"""What the map draws, as packed numbers.

Little-endian 32-bit integers: the count of servers and the sampling stride; then for each server lat, lon, radius in
metres, and its index in `CONDITIONS` * 1024 + its occupancy in thousandths; then for each user lat, lon and level (-1
for the cloud, -2 if that is for its terms or its room). Positions are in ten-millionths of a degree.
"""

import struct

from edgealloc.core.entities import Server, User
from edgealloc.engine.engine import Engine

from .pacing import Work
from .views import CONDITIONS, condition, occupancy

_MOST_USERS = 250_000
_FOR_TERMS = ("no_match", "room_elsewhere")


def _user(user: User) -> bytes | None:
    if (at := user.position) is None:
        return None
    level = -2 if user.reason in _FOR_TERMS else user.level
    return struct.pack("<3i", round(at[0] * 1e7), round(at[1] * 1e7), level)


async def frame(engine: Engine, work: Work) -> bytes:
    def mark(server: Server) -> bytes | None:
        if (disc := server.spec.disc) is None:
            return None
        state = CONDITIONS.index(condition(engine, server)) * 1024 + 1000 * occupancy(server)
        return struct.pack("<4i", *map(round, (disc.lat * 1e7, disc.lon * 1e7, disc.radius_m, state)))

    allocator = engine.allocator
    stride = len(allocator.users) // (_MOST_USERS + 1) + 1
    servers = await work.map(mark, list(allocator.servers.values()))
    users = await work.map(_user, list(allocator.users.values())[::stride])
    return b"".join([struct.pack("<2i", len(servers), stride), *servers, *users])
