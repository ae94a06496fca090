"""Huge pages for a large heap, on Linux.

An event reads objects from all over the heap, and with small pages each read also misses in the processor's
table of pages. Python does not ask for huge ones, so where the system gives them only on request, this does.
"""

import asyncio
import ctypes
from pathlib import Path

import psutil

_MODE = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_MADV_COLLAPSE = 25  # since Linux 6.1; an older kernel refuses it
_PAGE = 2 << 20
_STACK = 8 << 20  # a region of this size is a thread's stack, and mostly unused
_GROWTH = 64 << 20
_LOOK_EVERY_S = 10


def gather() -> int:
    """Move the heap onto huge pages, and return how many of its bytes are on them. Addresses do not change."""
    try:
        if "[madvise]" not in _MODE.read_text():  # "always" needs no help, and "never" is the operator's word
            return 0
        regions = [line.split() for line in Path("/proc/self/maps").read_bytes().splitlines()]
    except OSError:
        return 0
    madvise, gathered = ctypes.CDLL(None).madvise, 0
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    for span, access, _, _, _, *name in regions:
        start, end = (int(address, 16) for address in span.split(b"-"))
        if access == b"rw-p" and name in ([], [b"[heap]"]) and end - start != _STACK:
            # A page at a time, so that other threads never wait for more than one.
            for page in range(start + -start % _PAGE, end - _PAGE + 1, _PAGE):
                gathered += _PAGE * (madvise(page, _PAGE, _MADV_COLLAPSE) == 0)
    return gathered


async def keep_gathered() -> None:
    """Gather the heap, on another thread, whenever it has grown much. A small daemon is left as it is."""
    process = psutil.Process()
    least = process.memory_info().rss
    while True:
        await asyncio.sleep(_LOOK_EVERY_S)
        resident = process.memory_info().rss
        least = min(least, resident)
        if resident > least + _GROWTH:
            least = resident
            await asyncio.to_thread(gather)
