import sys

import psutil

from edgealloc_sim.lab.process import Process, until
from tests.support import slow

RUNS = """
import asyncio
from edgealloc.scaling.commands import succeeds
print(asyncio.run(succeeds(["sh", "-c", "sleep 300; true"], "a", 600)))
"""


@slow
async def test_a_command_ends_with_its_children_while_the_process_that_runs_it_is_frozen(tmp_path, stack):
    process = stack.enter_context(Process([sys.executable, "-c", RUNS], tmp_path / "log"))
    process.spawn()
    await until(lambda: len(process.child.children(recursive=True)) == 3, "the shell, its child and the guard")
    frozen = process.child
    sleeping = next(each for each in frozen.children(recursive=True) if each.ppid() != frozen.pid)
    frozen.suspend()
    await until(lambda: not sleeping.is_running() or sleeping.status() == psutil.STATUS_ZOMBIE, "its end")
    frozen.resume()
    await until(lambda: process.exit_code is not None, "the outcome")
    assert process.output.endswith("False\n"), process.output
