"""The vendor's site. It tells the gateway of each viewer, and streams at the lowest level to those in the cloud."""

from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

import aiohttp
from aiohttp import web

import media

TRIPS = {"north": 10, "east": 40, "south": 90}  # in ms; a real site would have the player measure them
PLAYERS = {
    "hls": "hls.js/dist/hls.min.js",
    "videojs": "video.js/dist/video.min.js",
    "shaka": "shaka-player/dist/shaka-player.compiled.js",
    "shaka4": "shaka-4/dist/shaka-player.compiled.js",
}
PLAYLIST = """#EXTM3U
#EXT-X-CONTENT-STEERING:SERVER-URI="{steering}",PATHWAY-ID="cloud"
"""
VARIANT = """#EXT-X-STREAM-INF:BANDWIDTH=400000,CODECS="avc1.42c01e",PATHWAY-ID="{pathway}"
{base}/media/{user}/video.m3u8
"""


def application(gateway: str, declaring: str, hosts: Iterable[str], folder: Path, modules: Path) -> web.Application:
    """`declaring` is a gateway with --declared-pathways, for the players that need it."""

    async def playlist(request: web.Request) -> web.Response:
        user = quote(request.query.get("user", "guest"), safe="")
        join = {"servers": TRIPS, "terms": {"max_level": request.query.get("max_level")}}
        async with aiohttp.request("PUT", f"{gateway}/users/{user}", json=join) as reply:
            answer = await reply.json()
        if not reply.ok:
            raise web.HTTPBadRequest(text=answer["error"])
        declares = request.query.get("player", "hls") != "hls" or "declared" in request.query
        text = PLAYLIST.format(steering=(declaring if declares else gateway) + answer["steering"])
        text += VARIANT.format(pathway="cloud", base="", user=user)
        for host in hosts if declares else ():
            text += VARIANT.format(pathway=host, base=f"http://{host}:{request.url.port}", user=user)
        return web.Response(text=text, content_type="application/vnd.apple.mpegurl")

    async def from_the_cloud(request: web.Request) -> web.StreamResponse:
        return media.answer(request, folder, media.LEVELS[0])

    async def page(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(Path(__file__).with_name("index.html"))

    async def player(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(modules / PLAYERS[request.match_info["name"]])

    app = web.Application()
    app.router.add_get(f"/{{name:{'|'.join(PLAYERS)}}}.js", player)
    for path, handler in (("/", page), ("/master.m3u8", playlist), (media.ROUTE, from_the_cloud)):
        app.router.add_get(path, handler)
    return app
