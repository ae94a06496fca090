"""The shipped broker configurations, with only paths and ports changed."""

import asyncio
import getpass
import shutil
import subprocess
import sys

import trustme

from edgealloc.client import Broker
from edgealloc_sim.lab.brokers import BrokerProcess
from tests.support import CONFIG, require

ACCOUNTS = {"edgealloc": "DAEMON", "operator": "OPERATOR", "g1": "G1", "s1": "S1", "u1": "U1"}


class Site:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        authority, nodes = trustme.CA(), trustme.CA()
        for name, issuer in (("ca", authority), ("node-ca", nodes), ("stranger-ca", stranger := trustme.CA())):
            issuer.cert_pem.write_to_path(folder / f"{name}.pem")
        for name, issuer in (("server", authority), ("client", authority), ("node", nodes), ("stranger", stranger)):
            certificate = issuer.issue_cert("127.0.0.1")
            certificate.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
            certificate.private_key_pem.write_to_path(folder / f"{name}.key")
        for name in ("mosquitto.acl", "nats-users.conf"):
            shutil.copy(CONFIG / name, folder)

    async def start(self, file, edits=(), name="node", **passwords):
        kind = "mosquitto" if "mosquitto" in file else "nats"
        process = self.process = self.stack.enter_context(BrokerProcess(kind, self.folder / name))
        text = (CONFIG / file).read_text()
        for old, new in (
            *edits,
            ("# persistence_location", "persistence_location"),
            (f"/etc/{kind}", str(self.folder)),
            (f"/var/lib/{kind}", str(process.data)),
            ("listener 8883", f"user {getpass.getuser()}\nlistener {process.port} 127.0.0.1"),
            ("0.0.0.0", "127.0.0.1"),
            (":8883", f":{process.port}"),
            ("127.0.0.1:4222", process.admin_url.removeprefix("nats://")),
            ('include "', 'include "../'),
        ):
            text = text.replace(old, new)
        process.config = text
        process.variables = {"NODE": name} | {f"{v}_PASSWORD": f"secret-of-{user}" for user, v in ACCOUNTS.items()}
        if passwords:
            process.variables |= passwords
            if name == "launched":
                process.command = [sys.executable, "-m", "edgealloc", "broker", process.command[-1]]
        if kind == "mosquitto":
            (self.folder / "passwords").write_text("".join(f"{user}:secret-of-{user}\n" for user in ACCOUNTS))
            program = require(shutil.which("mosquitto_passwd"), "mosquitto_passwd")
            await asyncio.to_thread(subprocess.run, [program, "-U", self.folder / "passwords"], check=True)
        await process.start()
        self.url = f"mqtts://127.0.0.1:{process.port}"
        return process

    def login(self, user):
        return {"username": user, "password": f"secret-of-{user}", "ca_file": str(self.folder / "ca.pem")}

    def broker(self, user):
        return Broker(self.url, **self.login(user))
