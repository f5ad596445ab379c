"""Short digests of inputs and settings, by which a rerun knows what it can keep."""

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from hydrodask import __version__
from hydrodask.errors import InputError
from hydrodask.storage import files

_PACKAGE = Path(__file__).parents[1]
# Parsing every module would cost half a second. This also finds imports inside functions.
_IMPORT = re.compile(r"^ *(?:from|import) (hydrodask[\w.]*)(?: import (\([^)]*\)|.*))?", re.M)
# Modules that are imported by a name in quotes.
_NAMED = re.compile(r'"(hydrodask(?:\.\w+)+)"')


def fingerprint(*parts: Any) -> str:
    """A digest of JSON-like values, NumPy arrays, paths and dataclasses; the same in any run."""
    text = json.dumps(parts, sort_keys=True, default=_describe)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stage_key(code: str | Iterable[str], *parts: Any) -> str:
    """The key under which a stage keeps its result.

    `code` names the stage's modules, usually as `__name__`. `parts` are the state of its input and
    its settings. They must not be results, whose last digits may differ from run to run.
    """
    modules = [code] if isinstance(code, str) else sorted(code)
    return fingerprint([code_revision(module) for module in modules], *parts)


@cache
def code_revision(module: str) -> str:
    """A digest of the source of a module of ours, and of all our modules that it can import."""
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imports = _source(name)
            waiting += imports
    return fingerprint(__version__, {name: digest for name, digest in digests.items() if digest})


def of_files(paths: Iterable[files.PathLike]) -> str:
    """A digest of each file's name, size and time of change. A folder stands for all it holds."""
    return fingerprint([[path, stamps(path)] for path in map(files.locate, paths)])


def stamps(path: str) -> list[Any]:
    """What changes when a file, or any file in a folder, is written."""
    if not files.exists(path):
        raise InputError(f"{path}: no such file or folder. Check the path.")
    found: dict[str, Any]
    if files.is_remote(path):
        keys = ("size", "ETag", "LastModified", "mtime", "updated", "created")
        with files.explained(path, "list"):
            details = files.remote_details(path) or {"": files.remote(path).info(path)}
        found = {name: [str(info.get(key)) for key in keys] for name, info in details.items()}
    else:
        found = {}
        for name, entry in _files_at(path):
            with suppress(FileNotFoundError):
                status = entry.stat()
                found[name] = [status.st_size, status.st_mtime_ns]
    return [[name, *found[name]] for name in sorted(found) if not files.is_hidden(name)]


def _files_at(path: str) -> Iterator[tuple[str, Any]]:
    """An array's folder may be a link to another disk, so links are followed one level down."""
    with files.explained(path, "list"):
        if files.is_file(path):
            yield "", Path(path)
        for name, entry in files.local_files(path):
            if entry.is_dir():
                yield from ((f"{name}/{n}", inner) for n, inner in files.local_files(entry.path))
            else:
                yield name, entry


@cache
def _source(module: str) -> tuple[str, tuple[str, ...]]:
    """A module's digest and what it imports. Both are empty for a name that is no module."""
    place = _PACKAGE.joinpath(*module.split(".")[1:])
    path = place / "__init__.py" if place.is_dir() else place.with_suffix(".py")
    # The top of the package only lists the public names, and would bring in everything.
    if place == _PACKAGE or not path.is_file():
        return "", ()
    text = path.read_text(encoding="utf-8")
    imports = _NAMED.findall(text)
    # A program in a folder beside the module, which may run it as a process of its own.
    for program in path.parent.glob("*/__main__.py"):
        parts = program.parent.relative_to(_PACKAGE.parent).parts
        imports += [".".join((*parts, each.stem)) for each in program.parent.glob("*.py")]
    for source, names in _IMPORT.findall(text):
        imports += [source, *(f"{source}.{name}" for name in re.findall(r"\w+", names))]
    return hashlib.sha256(text.encode()).hexdigest(), tuple(imports)


def _describe(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__name__, fields]
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    # A repr may hold an address or leave out a setting, so guessing would break resuming.
    raise TypeError(f"Cannot fingerprint a {type(value).__name__}.")
