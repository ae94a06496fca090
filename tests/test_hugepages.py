import asyncio
import platform
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest

from edgealloc import hugepages

GROW_AND_GATHER = """
import pathlib, psutil
from edgealloc.hugepages import gather
heap = [str(n) for n in range(1_000_000)]
before, gathered = psutil.Process().memory_info().rss, gather()
assert all(text == str(n) for n, text in enumerate(heap))
print(gathered, psutil.Process().memory_info().rss - before, pathlib.Path("/proc/self/smaps_rollup").read_text())
"""


def test_a_large_heap_moves_onto_huge_pages_and_hardly_grows():
    if not hugepages._MODE.exists() or "[madvise]" not in hugepages._MODE.read_text():
        pytest.skip("huge pages are not on request here")
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < (6, 1):
        pytest.skip("needs Linux 6.1")
    output = subprocess.run([sys.executable, "-c", GROW_AND_GATHER], capture_output=True, text=True, check=True).stdout
    gathered, growth = map(int, output.split()[:2])
    assert int(re.search(r"AnonHugePages: +(\d+)", output)[1]) * 1024 >= gathered > 30e6
    assert growth < 10e6


@pytest.mark.parametrize("mode", ["always madvise [never]", "[always] madvise never", None])
def test_any_other_mode_is_left_alone(tmp_path, monkeypatch, mode):
    monkeypatch.setattr(hugepages, "_MODE", tmp_path / "enabled")
    if mode:
        (tmp_path / "enabled").write_text(mode)
    assert hugepages.gather() == 0


async def test_the_heap_is_gathered_only_when_it_has_grown_much(monkeypatch):
    megabytes, now, gathered_at = iter([50, 100, 120, 150, 60, 130]), [0], []

    def memory_info():
        now[0] = next(megabytes, None)
        if now[0] is None:
            raise asyncio.CancelledError
        return SimpleNamespace(rss=now[0] << 20)

    monkeypatch.setattr(hugepages, "_LOOK_EVERY_S", 0)
    monkeypatch.setattr(hugepages.psutil, "Process", lambda: SimpleNamespace(memory_info=memory_info))
    monkeypatch.setattr(hugepages, "gather", lambda: gathered_at.append(now[0]))
    with pytest.raises(asyncio.CancelledError):
        await hugepages.keep_gathered()
    assert gathered_at == [120, 130]
