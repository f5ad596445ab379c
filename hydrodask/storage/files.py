"""Whole files, on a local disk or behind an fsspec URL. A file appears complete or not at all."""

import errno
import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath
from typing import Any

from hydrodask.errors import AccessError, InputError, RunError, import_extra

PathLike = str | os.PathLike[str]

# Locks, files in the making and replaced stores all start with this, and can be deleted at rest.
OWN_PREFIX = ".hydrodask-"
LEASE_PREFIX = f"{OWN_PREFIX}lease-"
DRAFT_PREFIX = f"{OWN_PREFIX}draft-"
_DESKTOP_LITTER = (".DS_Store", "Thumbs.db")
_USER_FAULTS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.EEXIST)

_guards: list[tuple[str, Callable[[], None]]] = []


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
    text = os.fspath(path)
    separator = _separator(text)
    return separator.join([text.rstrip("/" + separator), *parts])


def split(path: str) -> tuple[str, str]:
    """The folder of a located path, with its final separator, and the name in it."""
    cut = max(path.rfind("/"), path.rfind(_separator(path))) + 1
    return path[:cut], path[cut:]


def sibling(path: str, purpose: str) -> str:
    """A hidden neighbour of `path`, so on the same file system."""
    folder, name = split(path)
    if folder.endswith("://"):
        # The neighbour of a bucket would be another bucket.
        return join(path, f"{OWN_PREFIX}{purpose}")
    return f"{folder}{OWN_PREFIX}{purpose}-{name}"


def is_hidden(name: str) -> bool:
    """Whether a relative path is a lock or unfinished file of ours, or a file browser's litter."""
    return any(part.startswith((OWN_PREFIX, *_DESKTOP_LITTER)) for part in name.split("/"))


def exists(path: PathLike) -> bool:
    with explained(path, "reach"):
        return remote(path).exists(path) if is_remote(path) else local(path).exists()


def is_file(path: PathLike) -> bool:
    with explained(path, "reach"):
        return remote(path).isfile(path) if is_remote(path) else local(path).is_file()


def entries(folder: PathLike) -> list[str]:
    """The names in a folder, but for our locks and unfinished files. None if it is absent."""
    with explained(folder, "list"):
        try:
            if is_remote(folder):
                listing = remote(folder).ls(folder, detail=False)
                names = [name.rpartition("/")[2] for name in listing]
            else:
                names = [entry.name for entry in local(folder).iterdir()]
        except (FileNotFoundError, NotADirectoryError):
            return []
    return sorted(name for name in names if name and not is_hidden(name))


def holds(folder: str, name: str) -> bool:
    """Whether a listed name is real. A bucket with a history may list prefixes of deleted files."""
    path = join(folder, name)
    return not is_remote(path) or is_file(path) or bool(walk(path))


def walk(folder: str) -> list[str]:
    """Every file below a folder, hidden ones too, as "a/b". Links are listed, not followed."""
    with explained(folder, "list"):
        if is_remote(folder):
            return sorted(remote_details(folder))
        return sorted(name for name, _ in local_files(os.fspath(local(folder))))


def local_files(folder: str) -> Iterator[tuple[str, os.DirEntry[str]]]:
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as listing:
        for entry in listing:
            if entry.is_dir(follow_symlinks=False):
                yield from ((f"{entry.name}/{n}", inner) for n, inner in local_files(entry.path))
            else:
                yield entry.name, entry


def remote_details(folder: str) -> dict[str, dict[str, Any]]:
    """What an object store says of each file below a folder, by its relative path."""
    import fsspec

    with explained(folder, "list"), suppress(FileNotFoundError):
        root = fsspec.core.strip_protocol(_stem(folder)) + folder.removeprefix(_stem(folder)) + "/"
        return {
            name.removeprefix(root): details
            for name, details in remote(folder).find(folder, detail=True).items()
            # A key that ends in a slash is the empty folder that someone made in a console.
            if name.startswith(root) and not name.endswith("/")
        }
    return {}


def read_if_present(path: PathLike) -> bytes | None:
    with explained(path, "read"):
        try:
            return remote(path).cat_file(path) if is_remote(path) else local(path).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None


def read_bytes(path: PathLike) -> bytes:
    content = read_if_present(path)
    if content is None:
        raise InputError(f"{path}: no such file. Check the path.")
    return content


def write_bytes(path: PathLike, *parts: bytes, durable: bool = True) -> None:
    """Write the parts as one file. `durable` waits for the disk, to outlast a power cut."""
    with explained(path, "write"):
        if is_remote(path):
            check_guards(path)
            remote(path).pipe_file(path, b"".join(parts))
            return
        target = local(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(DRAFT_PREFIX + uuid.uuid4().hex)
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


def copy_remote(source: str, target: str) -> None:
    """Copy one file within an object store."""
    with explained(target, "write"):
        check_guards(target)
        # Not `copy`, which expands [ ] ? *.
        remote(source).cp_file(source, target)


@contextmanager
def guarded(folder: str, check: Callable[[], None]) -> Iterator[None]:
    """Call `check` before this process changes anything in a remote folder."""
    _guards.append((folder, check))
    try:
        yield
    finally:
        _guards.remove((folder, check))


def check_guards(path: PathLike) -> None:
    for folder, check in list(_guards):
        if os.fspath(path).startswith(f"{folder}/") and not split(os.fspath(path))[1].startswith(
            LEASE_PREFIX
        ):
            check()


def local(path: PathLike) -> Path:
    return Path(os.fspath(path).removeprefix("file://")).expanduser()


def remote(path: PathLike) -> Any:
    import fsspec

    url = os.fspath(path)
    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", extra="s3", purpose="A store on S3")
    if "?versionId=" in url:
        raise InputError(f"{url}: S3 clients cut a name at '?versionId='. Choose another name.")
    try:
        # Other processes write here too, so a remembered listing would soon be wrong.
        return fsspec.url_to_fs(_stem(url), use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: fsspec cannot open this kind of address ({error}).") from None


def _stem(url: str) -> str:
    """A URL without its key, in which fsspec would take "::" for a chain of file systems."""
    return "/".join(url.split("/")[:3]) if url.count("://") == 1 and "::" in url else url


def _separator(path: str) -> str:
    return "\\" if "\\" in path and PureWindowsPath(path).drive else "/"


@contextmanager
def explained(path: PathLike, action: str) -> Iterator[None]:
    """Turn a failure of the storage into one message."""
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
            raise AccessError(f"{problem} Check the path and its permissions.") from error
        raise RunError(f"{problem} Check that the storage is up, then run again.") from error
