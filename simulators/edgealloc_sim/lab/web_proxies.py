"""nginx and Caddy, on a configuration whose ports are swapped for free ones."""

import re
from collections.abc import Mapping
from pathlib import Path

from .process import Process, find_program, needed

# What Debian's nginx.conf provides around conf.d, for a user who is not root.
_NGINX_MAIN = """\
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events { worker_connections 4096; }
http {
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path other; uwsgi_temp_path other; scgi_temp_path other;
    include site.conf;
}
"""
_CADDY_MAIN = "{\n\tadmin off\n\tdefault_bind 127.0.0.1\n}\nimport site.conf\n"


find_proxy = find_program


class WebProxyProcess(Process):
    """nginx or Caddy, on loopback."""

    def __init__(self, kind: str, folder: Path, site: str, ports: Mapping[int, int]) -> None:
        """`ports` maps those in the configuration to their stand-ins. The first is the one that it listens on."""
        program = needed(find_program(kind), kind)
        self.port = next(iter(ports.values()))
        site = re.sub(r"\b\d{4}\b", lambda port: str(ports.get(int(port[0]), port[0])), site)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "site.conf").write_text(re.sub(r"listen (?=\d+;)", "listen 127.0.0.1:", site))
        (main := folder / "main.conf").write_text(_NGINX_MAIN if kind == "nginx" else _CADDY_MAIN)
        flags = ("-p", folder, "-c", main) if kind == "nginx" else ("run", "--adapter", "caddyfile", "--config", main)
        homes = dict.fromkeys(("XDG_CONFIG_HOME", "XDG_DATA_HOME"), str(folder))
        super().__init__([program, *flags], folder / f"{kind}.log", homes)
