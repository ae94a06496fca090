import asyncio
import gc
import time

from edgealloc.system.runtime import keep_collecting
from edgealloc_sim.lab.process import until


async def test_young_objects_are_collected_as_work_is_done_even_if_python_sees_no_need():
    def work_and_look():
        end = time.process_time() + 0.1
        while time.process_time() < end:
            pass
        return len(gc.get_objects(0)) < len(objects)

    threshold = gc.get_threshold()
    gc.set_threshold(10**9)
    objects = [[] for _ in range(50_000)]
    collecting = asyncio.create_task(keep_collecting())
    try:
        assert not work_and_look()
        await until(work_and_look, "a collection", 20)
    finally:
        collecting.cancel()
        gc.set_threshold(*threshold)
