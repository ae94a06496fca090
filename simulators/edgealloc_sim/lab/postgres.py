"""A PostgreSQL server of our own."""

import asyncio
import getpass
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Self

from .ports import free_port
from .process import Process, needed, until

# PostgreSQL refuses to run as root. The change of user happens in the process itself, so signals reach it.
_AS_NOBODY = "import os, sys; os.setgid(65534); os.setuid(65534); os.execv(sys.argv[1], sys.argv[1:])"


def find_postgres() -> Path | None:
    """Return the folder of the server's programs."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).resolve().parent if found else None


class PostgresProcess(Process):
    """PostgreSQL on a free loopback port, with its data in a temporary folder."""

    says = "ready to accept connections"

    def __init__(self) -> None:
        self._programs, self.port = needed(find_postgres(), "PostgreSQL"), free_port()
        self.url = f"postgresql://edgealloc@127.0.0.1:{self.port}/postgres"
        self._folder = Path(tempfile.mkdtemp(prefix="edgealloc-postgres-"))
        self._as_user = []
        if getpass.getuser() == "root":
            os.chown(self._folder, 65534, 65534)
            self._as_user = [sys.executable, "-I", "-S", "-c", _AS_NOBODY]
        options = ["-D", self._folder / "data", "-p", self.port, "-h", "127.0.0.1", "-k", ""]
        super().__init__([*self._as_user, self._programs / "postgres", *options], self._folder / "postgres.log")

    def __exit__(self, *_: object) -> None:
        if self._tether is not None and self.exit_code is None:
            self.crash()
        shutil.rmtree(self._folder, ignore_errors=True)

    async def start(self, timeout: float = 60) -> Self:
        if not (self._folder / "data").exists():
            options = ["-D", "data", "-U", "edgealloc", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
            await self._call(self._programs / "initdb", *options)
        return await super().start(timeout)

    async def copy_of(self, primary: "PostgresProcess") -> None:
        """Become a replica of the primary as it is now, which follows it no further."""
        command = [self._programs / "pg_basebackup", "-D", "data", "-d", primary.url, "--checkpoint=fast", "--no-sync"]
        await self._call(*command)
        (self._folder / "data" / "standby.signal").touch()
        self.spawn()
        await until(lambda: self.check() and "ready to accept read-only" in self.output, "the replica to start")

    async def promote(self) -> None:
        await self._call(self._programs / "pg_ctl", "promote", "-D", "data")

    async def _call(self, *command: object) -> None:
        words = [*self._as_user, *map(str, command)]
        await asyncio.to_thread(subprocess.run, words, cwd=self._folder, check=True, capture_output=True)

    def crash(self) -> None:
        """Stop at once, with no checkpoint, so that the next start has to recover."""
        self.child.send_signal(signal.SIGQUIT)
        self.stop()
