"""The allocation itself: no I/O, no clock, and no import from outside this package.

`Allocator` is the one door. An event first changes the facts (users.py, servers.py). Then the scheduler decides what
follows from them: filters rule servers out, the policy proposes a plan, and `State.apply` makes all of it or none.
"""
