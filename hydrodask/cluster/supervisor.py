"""Runs the command in its arguments, and leaves none of that command's processes behind.

It stops them when the command ends, on SIGTERM, and when its own standard input closes, which
happens however the process that started it dies. A signal to the process group would not do, since
MPI launchers move ranks and daemons to groups of their own.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_GRACE_SECONDS = 2


def _supervise(command: list[str]) -> int:
    if sys.platform == "linux":
        # Orphans then become our children instead of init's, so they can still be found.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    over = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: over.set())
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)

    def await_input() -> None:
        os.read(0, 1)
        over.set()

    threading.Thread(target=await_input, daemon=True).start()
    while child.poll() is None and not over.wait(0.05):
        pass
    status = 1 if child.returncode is None else child.returncode
    # SIGTERM first, so that a launcher can take down its ranks on other machines.
    stop = psutil.Process.terminate
    while descendants := psutil.Process().children(recursive=True):
        for process in descendants:
            with contextlib.suppress(psutil.NoSuchProcess):
                stop(process)
        psutil.wait_procs(descendants, timeout=_GRACE_SECONDS)
        stop = psutil.Process.kill
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(_supervise(sys.argv[1:]))
