"""The command line that repeats a run."""

import os
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from hydrodask.pipeline.settings import flag_of, spelling_of


def repeating_command(
    words: Sequence[str], sources: Sequence[Any], settings: Mapping[str, Any], out: str
) -> str:
    """`words` come before the sources. It is empty if only Python can say what was given."""
    if not all(words) or not all(isinstance(source, str | os.PathLike) for source in sources):
        return ""
    if not isinstance(settings.get("library", ""), str):
        return ""
    if not all(isinstance(each, str) for each in settings.get("signals", {}).values()):
        return ""
    line = ["hydrodask", *words, *(_as_argument(os.fspath(source)) for source in sources)]
    for name, value in settings.items():
        if name not in ("time_limit", "weak"):
            line += _flag(name, value)
    return shlex.join([*line, *_joined("--out", f"{out}-again")])


def _as_argument(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path


def _flag(name: str, value: Any) -> list[str]:
    spelling, flag = spelling_of(name), flag_of(name)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, bool):
        if value:
            return [spelling]
        return ["--no-" + spelling.removeprefix("--")] if flag else []
    if isinstance(value, Mapping):
        value = [f"{key}={'none' if item is None else item}" for key, item in value.items()]
    if flag and flag.kind == list[str]:
        items = [value] if isinstance(value, str) else value
        return [word for item in items for word in _joined(spelling, str(item))]
    if flag and flag.kind == tuple[float, float]:
        return [spelling, *map(str, value)]
    return _joined(spelling, _listed(value) or "none")


def _listed(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_listed, value))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _joined(spelling: str, text: str) -> list[str]:
    return [f"{spelling}={text}"] if text.startswith("-") else [spelling, text]
