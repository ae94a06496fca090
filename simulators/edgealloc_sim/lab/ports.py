"""Free loopback ports."""

import itertools
import secrets

from edgealloc.system.net import Address, bind_problem

# Below the range of outgoing connections, one of which could take a port while its server restarts.
_FIRST, _COUNT = 10_000, 22_000
_next = itertools.count(secrets.randbelow(_COUNT))


def free_port() -> int:
    ports = (_FIRST + number % _COUNT for number in _next)
    return next(port for port in ports if bind_problem(Address("127.0.0.1", port)) is None)
