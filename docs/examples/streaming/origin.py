"""The vendor's site. It tells the gateway of each viewer, and streams at the lowest level to those in the cloud."""

from pathlib import Path
from urllib.parse import quote

import aiohttp
from aiohttp import web

import media

TRIPS = {"north": 10, "east": 40, "south": 90}  # in ms; a real site would have the player measure them
PLAYLIST = """#EXTM3U
#EXT-X-CONTENT-STEERING:SERVER-URI="{steering}",PATHWAY-ID="cloud"
#EXT-X-STREAM-INF:BANDWIDTH=400000,PATHWAY-ID="cloud"
/media/{user}/video.m3u8
"""


def application(gateway: str, folder: Path, hls_js: Path) -> web.Application:
    async def playlist(request: web.Request) -> web.Response:
        user = quote(request.query.get("user", "guest"), safe="")
        join = {"servers": TRIPS, "terms": {"max_level": request.query.get("max_level")}}
        async with aiohttp.request("PUT", f"{gateway}/users/{user}", json=join) as reply:
            answer = await reply.json()
        if not reply.ok:
            raise web.HTTPBadRequest(text=answer["error"])
        return web.Response(text=PLAYLIST.format(steering=gateway + answer["steering"], user=user))

    async def from_the_cloud(request: web.Request) -> web.StreamResponse:
        return media.answer(request, folder, media.LEVELS[0])

    async def page(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(hls_js if request.path == "/hls.js" else Path(__file__).with_name("index.html"))

    app = web.Application()
    for path, handler in (("/", page), ("/hls.js", page), ("/master.m3u8", playlist), (media.ROUTE, from_the_cloud)):
        app.router.add_get(path, handler)
    return app
