"""Whole files, on a local disk or behind an fsspec URL. A file appears complete or not at all."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydrodask.errors import InputError, RunError, import_extra

PathLike = str | os.PathLike[str]

# Locks, files in the making and replaced stores all start with this, and can be deleted at rest.
_OWN_PREFIX = ".hydrodask-"
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db")
_USER_FAULTS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.EEXIST)


def is_remote(path: PathLike) -> bool:
    text = os.fspath(path)
    return "://" in text and not text.startswith("file://")


def locate(path: PathLike) -> str:
    """A spelling of the path that means the same in a worker with another working directory."""
    text = os.fspath(path)
    if is_remote(text):
        return text.rstrip("/")
    return str(Path(text.removeprefix("file://")).expanduser().resolve())


def join(path: PathLike, *parts: str) -> str:
    return "/".join([os.fspath(path).rstrip("/"), *parts])


def sibling(path: str, purpose: str) -> str:
    """A hidden neighbour of `path`, so on the same file system."""
    parent, _, name = path.rpartition("/")
    return f"{parent}/{_OWN_PREFIX}{purpose}-{name}"


def exists(path: PathLike) -> bool:
    with _explained(path, "reach"):
        return _remote(path).exists(path) if is_remote(path) else _local(path).exists()


def is_file(path: PathLike) -> bool:
    with _explained(path, "reach"):
        return _remote(path).isfile(path) if is_remote(path) else _local(path).is_file()


def entries(folder: PathLike) -> list[str]:
    """The names in a folder, but for our locks and unfinished files. None if it is absent."""
    with _explained(folder, "list"):
        try:
            if is_remote(folder):
                listing = _remote(folder).ls(folder, detail=False)
                names = [name.rpartition("/")[2] for name in listing]
            else:
                names = [entry.name for entry in _local(folder).iterdir()]
        except (FileNotFoundError, NotADirectoryError):
            return []
    return sorted(n for n in names if n and not n.startswith((_OWN_PREFIX, *_DESKTOP_LITTER)))


def read_if_present(path: PathLike) -> bytes | None:
    with _explained(path, "read"):
        try:
            return _remote(path).cat_file(path) if is_remote(path) else _local(path).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None


def read_bytes(path: PathLike) -> bytes:
    content = read_if_present(path)
    if content is None:
        raise InputError(f"{path}: no such file. Check the path.")
    return content


def write_bytes(path: PathLike, *parts: bytes, durable: bool = True) -> None:
    """Write the parts as one file. `durable` waits for the disk, to outlast a power cut."""
    with _explained(path, "write"):
        if is_remote(path):
            _remote(path).pipe_file(path, b"".join(parts))
            return
        target = _local(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f"{_OWN_PREFIX}draft-{uuid.uuid4().hex}")
        try:
            with draft.open("wb") as file:
                file.writelines(parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(target)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: PathLike, document: Any) -> None:
    """Write strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    write_text(path, json.dumps(plain(document), indent=2, ensure_ascii=False) + "\n")


def plain(value: Any) -> Any:
    """`value` as it would come back from JSON."""

    def convert(item: Any) -> Any:
        if hasattr(item, "tolist"):
            return item.tolist()
        if hasattr(item, "keys"):
            return dict(item)
        return sorted(item) if isinstance(item, set | frozenset) else str(item)

    return json.loads(json.dumps(value, default=convert), parse_constant=lambda _: None)


def read_json(path: PathLike, *, format: str, version: int) -> dict[str, Any]:
    """A document of this format, up to this version. One typed by hand may omit both keys."""
    content = read_bytes(path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid JSON ({error}). Mend it, or make it again."
        ) from None
    found = document.get("format", format) if isinstance(document, dict) else "a bare value"
    if found != format:
        raise InputError(f"{path} holds {found}, but {format} is needed. Name the right file.")
    check_version(path, format, document.get("version", 1), version)
    return document


def check_version(path: PathLike, format: str, found: Any, supported: int) -> None:
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise InputError(
            f"{path} gives {found!r} as its {format} version. Expected a whole number from 1."
        )
    if found > supported:
        raise InputError(
            f"{path} is {format} version {found}, which is newer than version {supported}, the "
            "last that this release reads. Upgrade hydrodask."
        )


def remove(path: PathLike) -> None:
    """Delete a file or a folder, if it is there."""
    with _explained(path, "delete"), suppress(FileNotFoundError):
        if is_remote(path):
            _remote(path).rm(path, recursive=True)
        elif _local(path).is_dir():
            shutil.rmtree(_local(path))
        else:
            _local(path).unlink()


def remove_drafts(folder: PathLike) -> None:
    """Delete what a killed run left half written. Call it only while holding the lock."""
    if not is_remote(folder):
        for draft in _local(folder).glob(f"{_OWN_PREFIX}draft-*"):
            draft.unlink(missing_ok=True)


def move(source: str, target: str) -> None:
    """Rename a local file or folder, in one step."""
    with _explained(target, "write"):
        Path(source).rename(target)


def copy_remote(source: str, target: str) -> None:
    """Copy the files of one folder to another, within an object store."""
    names = entries(source)
    with _explained(target, "write"):
        _remote(source).copy([join(source, n) for n in names], [join(target, n) for n in names])


@contextmanager
def lock(folder: PathLike) -> Iterator[None]:
    """Create the folder and keep other runs out of it. See `hold`."""
    with hold(join(locate(folder), f"{_OWN_PREFIX}lock"), str(folder)):
        remove_drafts(folder)
        yield


@contextmanager
def hold(lock_file: str, output: str) -> Iterator[None]:
    """Hold an operating-system lock, which ends with the process however that dies.

    Object stores have no such lock. There, the token of each store keeps two writers apart.
    """
    if is_remote(lock_file):
        yield
        return
    from filelock import FileLock, Timeout

    guard = FileLock(lock_file, timeout=0)
    with _explained(output, "write"):
        try:
            guard.acquire()
        except Timeout:
            raise InputError(
                f"Another run is writing to {output}. Wait for it, or choose another --out."
            ) from None
    try:
        yield
    finally:
        # Unlinked while still held: filelock turns down a lock on a file that has no name.
        with suppress(OSError):
            Path(lock_file).unlink()
        guard.release()


def _local(path: PathLike) -> Path:
    return Path(os.fspath(path).removeprefix("file://")).expanduser()


def _remote(path: PathLike) -> Any:
    import fsspec

    url = os.fspath(path)
    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", extra="s3", purpose="A store on S3")
    try:
        # Other processes write here too, so a remembered listing would soon be wrong.
        return fsspec.url_to_fs(url, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: fsspec cannot open this kind of address ({error}).") from None


@contextmanager
def _explained(path: PathLike, action: str) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        # Object-store clients raise their own exceptions, which share no base class.
        if not isinstance(error, OSError) and not is_remote(path):
            raise
        code = getattr(error, "errno", None)
        problem = f"Cannot {action} {path}: {getattr(error, 'strerror', None) or error}."
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"{problem} The disk is full. Earlier results are whole: free some space and run "
                "the same command again."
            ) from error
        if code in _USER_FAULTS or isinstance(error, PermissionError | FileNotFoundError):
            raise InputError(f"{problem} Check the path and its permissions.") from error
        raise RunError(f"{problem} Check that the storage is up, then run again.") from error
