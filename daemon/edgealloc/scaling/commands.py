"""Running an operator's command, so that it never outlives its time or the process that waits for it."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from subprocess import DEVNULL, PIPE

import structlog

from .decider import LEASE_S

log = structlog.get_logger()
# It kills a command's process group if we fall silent, as when we are killed or frozen. Otherwise a --stop could take
# effect long after another process has finished that stop, and started the server again.
_GUARD = f"""
import os, select, signal, sys
while select.select([0], [], [], {LEASE_S})[0] and (word := os.read(0, 1)):
    if word == b"!":
        sys.exit()
os.killpg(int(sys.argv[1]), signal.SIGKILL)
"""


async def succeeds(words: Sequence[str], server: str, limit_s: float) -> bool:
    """If the command takes too long, or this is cancelled, kill it with whatever it has started."""
    variables = os.environ | {"EDGEALLOC_SCALE_SERVER": server}
    process = guard = None
    try:
        process = await asyncio.create_subprocess_exec(*words, env=variables, stdin=DEVNULL, start_new_session=True)
        guarding = sys.executable, "-I", "-S", "-c", _GUARD, str(process.pid)
        guard = await asyncio.create_subprocess_exec(*guarding, stdin=PIPE, stderr=DEVNULL, start_new_session=True)
        async with asyncio.timeout(limit_s):
            ended = asyncio.create_task(process.wait())
            while not (await asyncio.wait([ended], timeout=LEASE_S / 5))[0]:
                if guard.stdin and guard.returncode is None:
                    guard.stdin.write(b".")
        if process.returncode:
            log.error(f"{words[0]} failed with the exit code {process.returncode}", server=server)
    except TimeoutError:
        log.error(f"{words[0]} is killed after {limit_s:g} s, which is twice --boot-s", server=server)
    except OSError as error:
        log.error(f"{words[0]} cannot be run: {error.strerror}", server=server)
    finally:
        if process and process.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                process.kill() if sys.platform == "win32" else os.killpg(process.pid, signal.SIGKILL)
        if guard and guard.returncode is None:
            await guard.communicate(b"!")
    return process is not None and process.returncode == 0
