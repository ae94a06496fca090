"""The compose file and the Kubernetes manifests, played by plain processes.

Each pod, or compose service, gets a loopback address of its own. Ports and paths are swapped for free ones. nginx looks
names up in a name server of ours, as it would in a cluster's. The other programs are given the addresses.
"""

import asyncio
import os
import random
import re
import shlex
import shutil
import socket
import struct
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
import psycopg
import yaml

from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, until
from tests.support import require

NOBODY = 65534


@dataclass
class Container:
    pod: str
    names: list[str]  # under which others find it
    image: str
    command: list[str]
    variables: dict[str, str]
    files: dict[str, Path] = field(default_factory=dict)  # by their path within
    probe: str | None = None  # PORT/PATH


def compose_containers(config):
    program = require(shutil.which("docker-compose"), "docker-compose")
    resolved = subprocess.run([program, "-f", config / "compose.yaml", "config"], capture_output=True, text=True)
    assert (resolved.returncode, resolved.stderr) == (0, "")
    for name, service in yaml.safe_load(resolved.stdout)["services"].items():
        command = service.get("entrypoint") or service.get("command") or []
        mounts = [
            m.split(":") if isinstance(m, str) else (m["source"], m["target"]) for m in service.get("volumes", ())
        ]
        probe = re.search(r"127.0.0.1:([\w/]+)", str(service.get("healthcheck")))
        yield Container(
            name,
            [name, *((service.get("networks", {}).get("default") or {}).get("aliases", ()))],
            service["image"],
            shlex.split(command) if isinstance(command, str) else command,
            service.get("environment", {}),
            {target: Path(source) for source, target, *_ in mounts if source.startswith("/")},
            probe and probe[1],
        )


def manifests(config):
    kustomization = yaml.safe_load((config / "kustomization.yaml").read_text())
    return [each for file in kustomization["resources"] for each in yaml.safe_load_all((config / file).read_text())]


def _expand(text, variables):
    return re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], text)


def kubernetes_containers(config):
    """Do what kustomize, the controllers and the kubelet would."""
    kustomization, objects = yaml.safe_load((config / "kustomization.yaml").read_text()), manifests(config)
    maps = {each["name"]: [config / file for file in each["files"]] for each in kustomization["configMapGenerator"]}
    secrets = {
        each["name"]: dict(line.split("=") for line in (config / each["envs"][0]).read_text().split())
        for each in kustomization["secretGenerator"]
    }
    namespace = kustomization["namespace"]

    def container_of(pod, names, spec, volumes):
        fields = {"metadata.name": pod, "metadata.namespace": namespace, "status.podIP": "127.0.0.1"}
        variables = {}
        for variable in spec.get("env", ()):
            match variable:
                case {"valueFrom": {"secretKeyRef": {"name": secret, "key": key}}}:
                    value = secrets[secret][key]
                case {"valueFrom": {"fieldRef": {"fieldPath": path}}}:
                    value = fields[path]
                case _:
                    value = _expand(variable["value"], variables)
            variables[variable["name"]] = value
        files = {
            f"{mount['mountPath']}/{file.name}": file
            for mount in spec.get("volumeMounts", ())
            for file in volumes.get(mount["name"], ())
        }
        command = [_expand(word, variables) for word in spec.get("command", []) + spec.get("args", [])]
        probe = (spec.get("readinessProbe") or spec["startupProbe"]).get("httpGet")
        return Container(pod, names, spec["image"], command, variables, files, probe and "{port}{path}".format(**probe))

    for workload in (each for each in objects if "template" in each.get("spec", ())):
        labels, pod = workload["spec"]["template"]["metadata"]["labels"], workload["spec"]["template"]["spec"]
        services = [
            o["metadata"]["name"] for o in objects if o["kind"] == "Service" and o["spec"]["selector"] == labels
        ]
        names = services + [f"{name}.{namespace}.svc.cluster.local" for name in services]
        volumes = {v["name"]: maps[v["configMap"]["name"]] for v in pod.get("volumes", ()) if "configMap" in v}
        for number in range(workload["spec"]["replicas"]):
            for spec in pod.get("initContainers", []) + pod["containers"]:
                yield container_of(f"{workload['metadata']['name']}-{number}", names, spec, volumes)


class NameServer(asyncio.DatagramProtocol):
    def __init__(self, addresses_of):
        self.addresses_of = addresses_of

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, query, sender):
        labels, at = [], 12
        while query[at]:
            labels.append(query[at + 1 : at + 1 + query[at]].decode())
            at += 1 + query[at]
        addresses = self.addresses_of(".".join(labels))
        header = query[:2] + struct.pack(">5H", 0x8180 if addresses else 0x8183, 1, len(addresses), 0, 0)
        records = [struct.pack(">3HIH", 0xC00C, 1, 1, 1, 4) + socket.inet_aton(address) for address in addresses]
        self.transport.sendto(header + query[12 : at + 5] + b"".join(records), sender)


class Cluster:
    def __init__(self, containers, folder, postgres, stack):
        self.containers, self.folder, self.postgres, self.stack = list(containers), folder, postgres, stack
        self.ports = {usual: free_port() for usual in (1883, 8000, 8080, 8383, 8484, 8585)} | {5432: postgres.port}
        self.network, self.addresses, self.processes = f"127.{random.randrange(1, 255)}.0", {}, {}
        for container in self.containers:
            self.addresses.setdefault(container.pod, f"{self.network}.{len(self.addresses) + 1}")

    def named(self, name):
        return [container for container in self.containers if name in container.names]

    def addresses_of(self, name):
        return ["127.0.0.1" if c.image.startswith("postgres") else self.addresses[c.pod] for c in self.named(name)]

    def url(self, container, place):
        port, slash, path = place.partition("/")
        return f"http://{self.addresses[container.pod]}:{self.ports[int(port)]}{slash}{path}"

    def _here(self, container, text):
        own, folder = self.addresses[container.pod], self.folder / container.pod
        text = re.sub(r"0\.0\.0\.0|127\.0\.0\.1", own, text).replace("listen 8", f"listen {own}:8")
        text = re.sub(r"(?<=[@/])[a-z][\w-]*(?=:\d{4})|^proxy(?=:)", lambda name: self.addresses_of(name[0])[0], text)
        text = re.sub(r"(?<=[: ])\d{4}\b", lambda port: str(self.ports.get(int(port[0]), port[0])), text)
        return re.sub(r"/config/|/mosquitto/data/", lambda path: f"{folder}{path[0]}", text)

    def variables(self, container):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
        ours = {"PATH": path, "TMPDIR": str(self.folder / container.pod), "RESOLVER": self.resolver}
        return {name: self._here(container, value) for name, value in container.variables.items()} | ours

    def spawn(self, container):
        folder = self.folder / container.pod
        (folder / "mosquitto/data").mkdir(parents=True, exist_ok=True)
        (folder / "config").mkdir(exist_ok=True)
        for path, source in container.files.items():
            Path(self._here(container, path)).write_text(self._here(container, source.read_text()))
        command = [self._here(container, word) for word in container.command]
        if container.image != "edgealloc" and os.geteuid() == 0:  # this Python may be readable by root alone
            for path in (folder, *folder.rglob("*")):
                os.chown(path, NOBODY, NOBODY)
            command = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups", *command]
        process = Process(command, folder / f"{container.command[0]}.log", self.variables(container))
        self.processes[container.pod, container.command[0]] = self.stack.enter_context(process)
        process.spawn()

    def process(self, container):
        return self.processes[container.pod, container.command[0]]

    def _make_database(self, variables):
        """Do what the image of PostgreSQL does with its variables."""
        user, database, password = (variables[f"POSTGRES_{name}"] for name in ("USER", "DB", "PASSWORD"))
        with psycopg.connect(self.postgres.url, autocommit=True) as db:
            db.execute(f"ALTER ROLE {user} PASSWORD '{password}'")
            db.execute(f"CREATE DATABASE {database} OWNER {user}")
            Path(db.execute("SHOW hba_file").fetchone()[0]).write_text("host all all all scram-sha-256\n")
            db.execute("SELECT pg_reload_conf()")

    async def start(self):
        """Start all at once, as a cluster does."""
        loop = asyncio.get_running_loop()
        transport, _ = await loop.create_datagram_endpoint(lambda: NameServer(self.addresses_of), ("127.0.0.1", 0))
        self.close = transport.close
        self.resolver = "{}:{}".format(*transport.get_extra_info("sockname"))
        [database] = self.named("database")
        self._make_database(database.variables)
        for container in (others := [each for each in self.containers if each is not database]):
            self.spawn(container)
        for container in others:
            await self.until_ready(container)

    async def until_ready(self, container):
        async def passes():
            await asyncio.sleep(0.1)
            assert all(process.exit_code is None for process in self.processes.values()), self.logs()
            return not container.probe or (await ask(self.url(container, container.probe)))[0] == 200

        await until(passes, f"{container.pod} to be ready", 120)

    async def replace(self, old):
        """Update a pod as a Deployment does: the new one has another address, and is ready before the old one stops."""
        new = Container(**vars(old) | {"pod": f"{old.pod}-new"})
        self.addresses[new.pod] = f"{self.network}.{len(self.addresses) + 1}"
        self.containers.append(new)
        self.spawn(new)
        await self.until_ready(new)
        return await self.remove(old)

    async def remove(self, container):
        process = self.processes.pop((container.pod, container.command[0]))
        await asyncio.to_thread(process.stop)
        self.containers.remove(container)
        return process

    def logs(self):
        return "\n".join(f"{name}:\n{process.output}" for name, process in self.processes.items())


async def ask(url, method="GET", **options):
    try:
        async with aiohttp.request(method, url, **options) as reply:
            return reply.status, await reply.text()
    except aiohttp.ClientError as error:
        return 0, str(error)
