"""Requests to a gateway."""

import json

import aiohttp


async def ask(gateway, method, path, body=None, **headers):
    data = body if body is None or isinstance(body, bytes) else json.dumps(body)
    async with aiohttp.request(method, f"http://{gateway.http}{path}", data=data, headers=headers) as reply:
        return reply.status, await reply.json() if reply.content_type == "application/json" else None


async def headers_of(gateway, path, **headers):
    async with aiohttp.request("GET", f"http://{gateway.http}{path}", headers=headers) as reply:
        assert reply.status == 200
        return reply.headers


async def host_for(gateway, steering):
    status, said = await ask(gateway, "GET", steering)
    assert (status, said["PATHWAY-PRIORITY"][-1]) == (200, "cloud")
    return next((clone["URI-REPLACEMENT"]["HOST"] for clone in said.get("PATHWAY-CLONES", ())), None)
