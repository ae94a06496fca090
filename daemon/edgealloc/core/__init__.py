"""The allocation itself: no I/O, no clock, no asyncio, and no import from outside this package.

`Allocator` is the one door. It keeps the `State` and its indexes, finds coverage in the grids, and
leaves every choice to a `Policy`.
"""
