"""One run at a time writes to an output.

On a disk the lock is the operating system's, which ends with the process however that dies. An
object store has none, so there each run writes a lease and then looks for others'. Of two runs at
least one sees the other, because a store such as S3 lists whatever has been written.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from hydrodask.errors import InputError, RunError
from hydrodask.storage import deleting, files

# A lease that has not been renewed for this long belongs to a run that died.
LEASE_SECONDS = 30.0
_RENEWALS_PER_LEASE = 6
# Two runs that start together see each other, and both step back. Chance then picks one.
_ATTEMPTS = 3
# The leases that this process holds or is asking for.
_own: set[str] = set()


@contextmanager
def lock_folder(folder: files.PathLike) -> Iterator[None]:
    """Create the folder, and keep other runs out of it."""
    location = files.locate(folder)
    with _hold(files.join(location, f"{files.OWN_PREFIX}lock"), location):
        deleting.delete_drafts(location)
        yield


@contextmanager
def lock_store(store: files.PathLike, *, output: str | None = None) -> Iterator[None]:
    """The lock lies beside the store, which a replacement renames. It guards `output`."""
    location = files.locate(store)
    with _hold(files.sibling(location, "lock"), output or location):
        yield


@contextmanager
def _hold(lock: str, output: str) -> Iterator[None]:
    if files.is_remote(lock):
        with _Lease(lock, output).held():
            yield
        return
    from filelock import FileLock, Timeout

    guard = FileLock(lock, timeout=0)
    with files.explained(output, "write"):
        try:
            guard.acquire()
        except Timeout:
            raise _busy(output) from None
    try:
        yield
    finally:
        # Deleted while still held: filelock turns down a lock on a file that has no name.
        try:
            with suppress(InputError, RunError):
                deleting.delete_temporary(lock)
        finally:
            guard.release()


class _Lease:
    def __init__(self, folder: str, output: str) -> None:
        self._folder, self._output = folder, output
        self._name = files.LEASE_PREFIX + uuid.uuid4().hex
        self._path = files.join(folder, self._name)
        self._renewed = time.monotonic()
        self._renewing = threading.Lock()
        self._lost = False

    @contextmanager
    def held(self) -> Iterator[None]:
        stop = threading.Event()
        renewer = threading.Thread(target=self._keep_alive, args=(stop,), daemon=True)
        with ExitStack() as stack:
            _own.add(self._path)
            stack.callback(_own.remove, self._path)
            self._acquire()
            stack.callback(self._release)
            renewer.start()
            stack.callback(renewer.join)
            stack.callback(stop.set)
            with files.guarded(self._output, self._check):
                yield

    def _release(self) -> None:
        with suppress(InputError, RunError):
            _end(self._path)

    def _acquire(self) -> None:
        for _ in range(_ATTEMPTS):
            self._outlast_others()
            self._write()
            if not self._others():
                return
            _end(self._path)
            time.sleep(random.uniform(0, LEASE_SECONDS / _RENEWALS_PER_LEASE / 10))
        raise _busy(self._output)

    def _outlast_others(self) -> None:
        """Refuse if another run lives. Its lease is watched, since clocks differ among machines."""
        first, deadline = self._others(), time.monotonic() + LEASE_SECONDS
        while current := self._others() if first else {}:
            if not current.items() <= first.items() or _own & current.keys():
                raise _busy(self._output)
            if time.monotonic() > deadline:
                for path in current:
                    _end(path)
                return
            time.sleep(LEASE_SECONDS / _RENEWALS_PER_LEASE / 5)

    def _others(self) -> dict[str, bytes]:
        """The leases of other runs, but for those of processes that have died on this machine."""
        leases = {}
        for name in set(files.walk(self._folder)) - {self._name}:
            path = files.join(self._folder, name)
            if content := files.read_if_present(path):
                if _has_ended(path, content):
                    _end(path)
                else:
                    leases[path] = content
        return leases

    def _write(self) -> None:
        began, holder = time.monotonic(), {"machine": _machine(), "pid": os.getpid()}
        with files.explained(self._output, "write"):
            content = json.dumps({**holder, "renewed": began}).encode()
            files.remote(self._path).pipe_file(self._path, content)
        self._renewed = began

    def _renew(self) -> None:
        with self._renewing:
            # After a long silence, another run may be taking over at this very moment.
            late = time.monotonic() - self._renewed > LEASE_SECONDS / 2
            self._lost = self._lost or not files.read_if_present(self._path)
            if not self._lost:
                self._write()
                self._lost = late and bool(self._others())

    def _keep_alive(self, stop: threading.Event) -> None:
        while not stop.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            with suppress(InputError, RunError):
                self._renew()

    def _check(self) -> None:
        if time.monotonic() - self._renewed > LEASE_SECONDS / 2:
            self._renew()
        if self._lost:
            raise RunError(
                f"This run could not reach {self._output} for a while, and another took it over. "
                "Let that one finish, or choose another --out."
            )


def _end(lease: str) -> None:
    try:
        deleting.delete_temporary(lease)
    except InputError:
        # Where deletion is denied, an empty lease holds nothing.
        files.write_bytes(lease, b"")


def _has_ended(path: str, lease: bytes) -> bool:
    """Whether the holder is known to be gone. A live process may have failed to end its lease."""
    with suppress(ValueError, LookupError, TypeError, psutil.AccessDenied):
        holder = json.loads(lease)
        if holder["machine"] == _machine():
            if holder["pid"] == os.getpid():
                return path not in _own
            try:
                return psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True
    return False


def _machine() -> str:
    """Containers may share a host's name, but each numbers its processes for itself."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(os.fspath(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


def _busy(output: str) -> InputError:
    return InputError(f"Another run is writing to {output}. Wait for it, or choose another --out.")
