import asyncio
import json
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import kubernetes_validate
import pytest

from edgealloc_sim.lab.brokers import MOSQUITTO_TUNING, find_mosquitto
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.web_proxies import find_proxy
from tests.config.containers import Cluster, ask, compose_containers, kubernetes_containers, manifests
from tests.support import CONFIG, ROOT, require, run, slow


@pytest.fixture
def config(tmp_path):
    copy = shutil.copytree(CONFIG, tmp_path / "config", ignore=shutil.ignore_patterns(".env"))
    subprocess.run([copy / "containers/make-secrets.sh"], check=True)
    return copy


@pytest.fixture
def folder(stack):
    """pytest's own is closed to other users."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    path.chmod(0o755)
    return path


@pytest.fixture
async def start(config, folder, postgres, stack):
    require(find_mosquitto() and find_proxy("nginx"), "Mosquitto or nginx")
    clusters = []

    async def start(read):
        clusters.append(cluster := Cluster(read(config), folder, postgres, stack))
        await cluster.start()
        return cluster

    yield start
    for cluster in clusters:
        print(cluster.logs())
        cluster.close()
        # Or they would wait for their users to be moved.
        for container in [each for each in cluster.containers if "agent" in each.command]:
            cluster.process(container).kill()


def test_secrets_are_private_and_never_replaced(config):
    made = (config / ".env").read_text()
    subprocess.run([config / "containers/make-secrets.sh"], check=True, capture_output=True)
    assert ((config / ".env").read_text(), (config / ".env").stat().st_mode & 0o777) == (made, 0o600)
    assert len(set(re.findall(r"=([0-9a-f]{32})\n", made))) == 8


@slow
def test_the_manifests_fit_the_schemas_of_kubernetes():
    for manifest in manifests(CONFIG):
        kubernetes_validate.validate(manifest, "1.29", strict=True)


@slow
def test_compose_and_kubernetes_run_the_same_images_and_none_as_root(config):
    images = {container.image for container in kubernetes_containers(config)}
    assert images == {container.image for container in compose_containers(config)}
    pods = [each["spec"]["template"]["spec"] for each in manifests(config) if "template" in each.get("spec", ())]
    users = {pod["containers"][0]["image"]: pod["securityContext"]["runAsUser"] for pod in pods}
    assert all(users.values())
    assert f"\nUSER {users.pop('edgealloc')}:" in (config / "Dockerfile").read_text()
    for image, user in users.items():
        assert f'image: {image}\n    user: "{user}:' in (config / "compose.yaml").read_text()
    assert set(MOSQUITTO_TUNING.splitlines()) <= set((config / "containers/mosquitto.conf").read_text().splitlines())


def test_the_dockerfile_copies_all_that_the_packages_link_to():
    lines = re.findall(r"^COPY ([^-].*) \S+$", (CONFIG / "Dockerfile").read_text(), re.MULTILINE)
    copied = [ROOT / name for line in lines for name in line.split()]
    assert all(path.exists() for path in copied)
    links = [path for folder in copied for path in folder.rglob("*") if path.is_symlink()]
    assert {link.resolve() for link in links} <= {path.resolve() for path in copied}


async def frame(cluster, user):
    url = cluster.url(cluster.named("proxy")[0], "8080/frame")
    status, text = await ask(url, "POST", headers={"X-User": user}, data=b"frame")
    assert status == 200, text
    return json.loads(text)


async def from_leader(cluster, path):
    token = cluster.named("daemon")[0].variables["EDGEALLOC_HTTP_TOKEN"]
    url = cluster.url(cluster.named("proxy")[0], f"8383{path}")
    status, text = await ask(url, headers={"Authorization": f"Bearer {token}"})
    return json.loads(text) if status == 200 else {}


async def check_the_main_job(cluster):
    async def boxes_are_online():
        return [server["life"] for server in await from_leader(cluster, "/api/servers")] == ["online"] * 2

    await until(boxes_are_online, "the boxes", 60)
    answers = [await frame(cluster, f"u{number}") for number in range(12)]
    assert {answer["server"] for answer in answers} == {"box-0", "box-1"}
    assert answers[0]["level"] == "high"
    for _ in range(10):  # nginx begins with either daemon
        assert (await from_leader(cluster, "/api/status"))["role"] == "leader"
    assert (await ask(cluster.url(cluster.named("proxy")[0], "8383/api/status")))[0] == 401


@slow
async def test_the_compose_file_serves_users_and_a_command_in_the_standby_reaches_the_leader(start, folder):
    cluster = await start(compose_containers)
    await check_the_main_job(cluster)
    [standby] = [d for d in cluster.named("daemon") if (await ask(cluster.url(d, "8383/readyz")))[0] == 503]
    variables = cluster.variables(standby)
    drain = await run("edgealloc", "server", "box-0", "drain", "--wait", **variables)
    assert (drain.returncode, "box-0: 0 left" in drain.stdout) == (0, True), drain.stderr
    await cluster.remove(cluster.named("gateway")[0])
    assert {(await frame(cluster, f"u{number}"))["server"] for number in range(6)} == {"box-1"}
    await cluster.remove(cluster.named("gateway")[0])
    assert (await frame(cluster, "u0"))["server"] == "cloud"
    await cluster.remove(cluster.named("broker")[0])

    async def tells_why():
        return "broker" in ((await from_leader(cluster, "/api/status"))["problem"] or "")

    await until(tells_why, "the reason why no daemon is ready")

    backup, restore = re.findall(r"daemon-0 (sh -c .*)", (CONFIG / "compose.yaml").read_text())
    for daemon in cluster.named("daemon"):
        await cluster.remove(daemon)
    script = f"{backup.replace('/tmp/state', 'draft')} && {restore}"
    done = await asyncio.to_thread(subprocess.run, script, shell=True, cwd=folder, env=variables, capture_output=True)
    assert re.match(rb"restored \d+ users", done.stdout), done.stderr


@slow
async def test_the_manifests_serve_users_through_a_rolling_update_of_the_daemons(start):
    cluster = await start(kubernetes_containers)
    await check_the_main_job(cluster)
    server, answers = (await frame(cluster, "stays"))["server"], []

    async def keep_asking():
        while True:
            answers.append((await frame(cluster, "stays"))["server"])
            await asyncio.sleep(0.2)

    async def has_a_leader():
        return (await from_leader(cluster, "/api/status")).get("ready")

    asking = asyncio.create_task(keep_asking())
    for old in cluster.named("daemon"):
        stopped = await cluster.replace(old)
        assert (stopped.exit_code, "bad input" in stopped.output) == (0, False)
        await until(has_a_leader, "a leader")
    assert (await frame(cluster, "comes"))["server"].startswith("box")
    assert (asking.cancel(), set(answers)) == (True, {server})
