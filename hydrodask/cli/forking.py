"""Local workers as forks of one process that has imported the package already.

Importing takes longer than most small runs. This way it happens once for all workers, and while
the command is busy with its own imports.
"""

import multiprocessing
import os
import signal
import sys
from functools import cache
from multiprocessing import resource_tracker

from hydrodask.cluster.environment import WORKER_ENVIRONMENT


@cache
def start_fork_server() -> bool:
    """Start it, without waiting. False where the system's libraries cannot be forked safely."""
    if sys.platform != "linux":
        return False
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(["hydrodask.cli.preloaded"])
    environment = dict(os.environ)
    resource_tracker.ensure_running()
    # Workers inherit the blocked signal, so Ctrl-C reaches only us and we stop them in order.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        os.environ.update(WORKER_ENVIRONMENT)
        forkserver.ensure_running()
    except OSError:  # Its socket's path is too long, or may not be made.
        return False
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for name in WORKER_ENVIRONMENT:
            del os.environ[name]
        os.environ.update(environment)
    return True
