"""Run a command that ends when this script's standard input closes, as it does when its parent dies.

It is run as a file by a bare interpreter, so it imports nothing but the standard library.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading

_PR_SET_PDEATHSIG = 1


def _die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _end_at_close(child: "subprocess.Popen[bytes]") -> None:
    os.read(0, 1)
    child.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(3)
    child.kill()


if __name__ == "__main__":
    # On Linux the kernel also covers this script being killed.
    before = _die_with_parent if sys.platform == "linux" else None
    process = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL, preexec_fn=before)
    threading.Thread(target=_end_at_close, args=[process], daemon=True).start()
    os._exit(process.wait() & 255)
