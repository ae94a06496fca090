"""A child process that can be started, signalled and started again, and that does not outlive us."""

import asyncio
import contextlib
import inspect
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

import psutil

from edgealloc.mqtt.embedded import TETHER
from edgealloc.system.errors import EdgeallocError

T = TypeVar("T")


async def until(condition: Callable[[], object | Awaitable[object]], what: str, timeout: float = 30) -> None:
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if await result if inspect.isawaitable(result) else result:
            return
        if time.monotonic() > deadline:
            raise EdgeallocError(f"waited {timeout:g} s for {what}")
        await asyncio.sleep(0.01)


async def listening(port: int) -> bool:
    try:
        _, writer = await asyncio.open_connection("127.0.0.1", port)
    except OSError:
        return False
    writer.close()
    return True


def find_program(name: str) -> str | None:
    """Look also where Debian puts servers, and beside Python, where `make example` puts an nginx."""
    folders = os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", str(Path(sys.executable).parent)
    return shutil.which(name, path=os.pathsep.join(folders))


def needed(found: T | None, package: str) -> T:
    if found is None:
        raise EdgeallocError(f"this needs {package}; install the package {package.lower()}")
    return found


class Process:
    """A child process whose output goes to a file."""

    says = ""  # it is ready once it has written this
    port = 0  # or, without such words, once this is open

    def __init__(self, command: Sequence[object], log: Path, variables: Mapping[str, str] | None = None) -> None:
        self.command, self._log = list(map(str, command)), log
        self.variables = dict(variables or {})
        self._tether: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def spawn(self) -> None:
        self._log.parent.mkdir(parents=True, exist_ok=True)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("EDGEALLOC_")}
        with self._log.open("ab") as log:
            self._log_start = log.tell()
            self._tether = subprocess.Popen(
                [sys.executable, "-I", "-S", TETHER, *self.command],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=self._log.parent,
                env=inherited | self.variables,
                start_new_session=os.name == "posix",
            )

    async def start(self, timeout: float = 60) -> Self:
        self.spawn()
        await until(self.ready, f"{self._log.stem} to be ready", timeout)
        return self

    async def ready(self) -> bool:
        return self.check() and (self.says in self.output if self.says else await listening(self.port))

    @property
    def output(self) -> str:
        """What it has written since it was last started."""
        return self._log.read_bytes()[self._log_start :].decode(errors="replace")

    @property
    def exit_code(self) -> int | None:
        assert self._tether is not None
        return self._tether.poll()

    def check(self) -> bool:
        if self.exit_code is not None:
            last = self.output.strip().rpartition("\n")[2]
            raise EdgeallocError(f"{self._log.stem} ended with code {self.exit_code}: {last}")
        return True

    @property
    def child(self) -> psutil.Process:
        assert self._tether is not None
        while self.check():
            if children := psutil.Process(self._tether.pid).children():
                break
            time.sleep(0.001)
        return children[0]

    @property
    def cpu_s(self) -> float:
        return float(sum(self.child.cpu_times()[:2]))

    @property
    def resident(self) -> int:
        """Its memory, in bytes."""
        return int(self.child.memory_info().rss)

    def kill(self) -> None:
        self.child.kill()
        self.stop()

    def stop(self) -> None:
        if self._tether is not None and self._tether.stdin is not None:
            with contextlib.suppress(psutil.Error, EdgeallocError):
                self.child.resume()
            self._tether.stdin.close()
            self._tether.wait()
