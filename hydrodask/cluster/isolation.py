"""A network namespace with only loopback, for MPI, which listens on every interface it finds.

Run as a script inside a new namespace, this file brings loopback up and becomes its arguments. It
therefore imports only the standard library.
"""

import functools
import os
import shutil
import socket
import struct
import subprocess
import sys

# From <linux/sockios.h> and <net/if.h>. The ioctl spares us a dependency on iproute2.
_SET_INTERFACE_FLAGS = 0x8914
_UP_LOOPBACK_RUNNING = 0x1 | 0x8 | 0x40


@functools.cache
def loopback_prefix() -> tuple[str, ...] | None:
    """Arguments that put the command after them in such a namespace, if this system allows it."""
    unshare = shutil.which("unshare")
    if sys.platform != "linux" or unshare is None:
        return None
    # Without the privilege, a user namespace grants it, and maps the user to root inside.
    for options in (["--net"], ["--map-root-user", "--net"]):
        prefix = (unshare, *options, sys.executable, "-I", "-S", __file__)
        probe = subprocess.run([*prefix, "true"], capture_output=True, check=False)
        if probe.returncode == 0:
            return prefix
    return None


def _enter(command: list[str]) -> None:
    import fcntl

    with socket.socket() as handle:
        request = struct.pack("16sH22x", b"lo", _UP_LOOPBACK_RUNNING)
        fcntl.ioctl(handle, _SET_INTERFACE_FLAGS, request)
    os.execvp(command[0], command)


if __name__ == "__main__":
    _enter(sys.argv[1:])
