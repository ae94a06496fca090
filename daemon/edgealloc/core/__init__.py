"""The allocation itself: no I/O, no clock, no asyncio, and no import from outside this package.

`Allocator` is the one door: `events` go in, and changes come out. It keeps the `State` and its indexes, asks
`Coverage` which servers may serve a user, and leaves every choice to a policy from `policies`.
"""
