"""HLS Content Steering: the manifest that sends a stock player to its server."""

import hashlib
from functools import lru_cache
from urllib.parse import urlsplit

import msgspec

CLOUD = "cloud"  # the pathway that the player's playlist names


def _host(endpoint: str | None) -> str | None:
    """A manifest can replace only the host, so an endpoint's scheme, port and path are dropped."""
    try:
        host = urlsplit(endpoint if "//" in endpoint else f"//{endpoint}").hostname if endpoint else None
    except ValueError:
        return None
    return f"[{host}]" if host and ":" in host else host


@lru_cache(maxsize=1 << 14)
def manifest(endpoint: str | None, ttl_s: int) -> bytes:
    said: dict[str, object] = {"VERSION": 1, "TTL": ttl_s, "PATHWAY-PRIORITY": [CLOUD]}
    if host := _host(endpoint):
        pathway = f"e{hashlib.sha256(host.encode()).hexdigest()[:12]}"  # a player never defines one id twice
        said["PATHWAY-PRIORITY"] = [pathway, CLOUD]
        said["PATHWAY-CLONES"] = [{"BASE-ID": CLOUD, "ID": pathway, "URI-REPLACEMENT": {"HOST": host}}]
    return msgspec.json.encode(said)
