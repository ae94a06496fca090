"""A test picture at each level, in segments of one second that line up."""

import subprocess
from pathlib import Path

from aiohttp import web

LEVELS = ("144", "240", "360")
SECONDS = 120


def make(folder: Path) -> None:
    for height in LEVELS:
        (folder / height).mkdir()
        picture = f"testsrc=size={int(height) * 16 // 9 // 2 * 2}x{height}:rate=10:duration={SECONDS}"
        video = "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 10 -hls_time 1 -hls_playlist_type vod"
        files = "-hls_segment_filename", folder / height / "%d.ts", folder / height / "video.m3u8"
        subprocess.run(["ffmpeg", "-v", "error", "-f", "lavfi", "-i", picture, *video.split(), *files], check=True)


ROUTE = r"/media/{user}/{file:\d+\.ts|video\.m3u8}"


def answer(request: web.Request, folder: Path, level: str) -> web.FileResponse:
    # Any page may ask, with cookies. A real server would name its own site.
    headers = {"Access-Control-Allow-Origin": request.headers.get("Origin", "*"), "Cache-Control": "no-store"}
    headers["Access-Control-Allow-Credentials"] = "true"
    return web.FileResponse(folder / level / request.match_info["file"], headers=headers)
