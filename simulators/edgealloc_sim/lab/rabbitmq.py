"""A RabbitMQ node of our own, with its own port mapper, all on loopback."""

import shutil
from pathlib import Path
from typing import Self

from .ports import free_port
from .process import Process, needed


def find_rabbitmq() -> Path | None:
    """Return the program itself. The one on Debian's PATH is a wrapper that changes user."""
    program = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
    return program if program.exists() and shutil.which("epmd") else None


class RabbitProcess(Process):
    """RabbitMQ with its MQTT plugin, on free loopback ports."""

    says = "startup complete"

    def __init__(self, folder: Path) -> None:
        """Change `config` before the start to run another configuration."""
        program = needed(find_rabbitmq(), "rabbitmq-server")
        self.port, mapper_port, self._folder = free_port(), free_port(), folder
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = f"listeners.tcp = none\nmqtt.listeners.tcp.default = 127.0.0.1:{self.port}\n"
        self._mapper = Process(["epmd", "-address", "127.0.0.1", "-port", mapper_port], folder / "epmd.log")
        self._mapper.port = mapper_port
        variables = {
            "HOME": folder,
            "ERL_EPMD_PORT": mapper_port,
            "RABBITMQ_NODENAME": f"lab{self.port}@localhost",
            "RABBITMQ_DIST_PORT": free_port(),
            "RABBITMQ_CONF_ENV_FILE": folder / "none",
            "RABBITMQ_CONFIG_FILE": folder / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "plugins",
            "RABBITMQ_MNESIA_BASE": folder / "data",
            "RABBITMQ_LOG_BASE": folder,
            "RABBITMQ_LOGS": "-",
            # With this the script becomes the broker, so that signals reach it.
            "RUNNING_UNDER_SYSTEMD": "true",
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
        }
        super().__init__([program], folder / "rabbitmq.log", {name: str(value) for name, value in variables.items()})

    def __exit__(self, *_: object) -> None:
        if self._tether is not None and self.exit_code is None:
            self.kill()
        self._mapper.stop()

    async def start(self, timeout: float = 180) -> Self:
        await self._mapper.start()
        (self._folder / "plugins").write_text("[rabbitmq_mqtt].\n")
        (self._folder / "rabbitmq.conf").write_text(self.config)
        return await super().start(timeout)
