"""Stock players in Chromium, side by side on the streaming example."""

import asyncio
import contextlib
import re
import shutil
import subprocess
import sys

import aiohttp
import psutil

from edgealloc.client import EdgeallocError
from edgealloc_sim.lab.process import until
from tests.support import ROOT, require, slowest
from tests.web.browser import chromium

PLAYERS = ["player=hls", "player=hls&declared", "player=videojs", "player=shaka", "player=shaka4"]
OPEN = """
    const frames = arguments[0].map((src) => Object.assign(document.createElement("iframe"), { src }));
    document.body.replaceChildren(...frames);
"""
LOOK = """
    return [...document.querySelectorAll("iframe")].map(({ contentDocument: page }) => {
        const video = page.querySelector("video"), ranges = video?.buffered;
        const loaded = ranges?.length && ranges.end(ranges.length - 1);
        return [page.getElementById("host")?.textContent, video?.currentTime, loaded];
    })
"""
REQUESTS = """
    return document.querySelectorAll("iframe")[arguments[0]].contentWindow.performance.getEntriesByType("resource")
        .map((each) => [Math.round(each.startTime), each.responseStatus, each.name])
"""


@slowest
async def test_each_player_follows_a_drain_with_cookies_and_is_steered_again_after_a_sleep():
    require((ROOT / ".venv/node_modules/shaka-4").exists() and shutil.which("ffmpeg"), "The players or ffmpeg")
    command = sys.executable, "-u", ROOT / "docs/examples/streaming/run.py"
    example = await asyncio.create_subprocess_exec(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    try:
        site, daemon = [re.search(r"http://[^/]+", (await example.stdout.readline()).decode())[0] for _ in range(2)]

        async def nobody_is_left():
            async with aiohttp.request("GET", f"{daemon}/api/status") as reply:
                return (await reply.json())["users"] == 0

        with chromium() as browser:

            async def all_play_from(host):
                with contextlib.suppress(EdgeallocError):  # the assertion says which player it is
                    await until(lambda: {each[0] for each in browser.execute_script(LOOK)} == {host}, host, 40)
                then = browser.execute_script(LOOK)
                for number, player in enumerate(PLAYERS):
                    asked = browser.execute_script(REQUESTS, number)
                    assert then[number][0] == host, "\n".join([player, *(f"{each}" for each in asked)])
                    assert max(len(address) for _, _, address in asked) < 200, player
                await until(
                    lambda: all(now[1] > was[2] for now, was in zip(browser.execute_script(LOOK), then, strict=True)),
                    f"what {host} has sent",
                )

            browser.get(f"{site}/nothing")
            pages = [f"/?user=u{number}&max_level=144&cookies&{player}" for number, player in enumerate(PLAYERS)]
            browser.execute_script(OPEN, pages)
            await all_play_from("127.0.0.2")
            example.stdin.write(b"\n")
            await all_play_from("127.0.0.3")

            laptop = psutil.Process(browser.service.process.pid).children(recursive=True)
            try:
                for process in laptop:
                    process.suspend()
                await until(nobody_is_left, "the sleepers to lose their seats")
                example.stdin.write(b"\n")  # their server is gone when they wake
            finally:
                for process in laptop:
                    process.resume()
            await all_play_from("127.0.0.4")
    finally:
        example.stdin.close()
        await example.wait()
