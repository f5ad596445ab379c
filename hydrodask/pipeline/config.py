"""config.toml: the settings of a run, from which it can be repeated."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import tomli_w

from hydrodask.errors import InputError
from hydrodask.pipeline.provenance import Input
from hydrodask.pipeline.settings import Settings, checked, overridden, with_paths
from hydrodask.storage import files
from hydrodask.terms.library import Library

CONFIG_FORMAT = "hydrodask-config"
CONFIG_VERSION = 2
# Stands for a Library object, which has no spelling in the file.
CUSTOM_LIBRARY = "custom"


@dataclass(frozen=True)
class Config:
    """`cluster` and `equations` are the tables of those names. `inputs` are what its run read."""

    settings: Settings = field(default_factory=lambda: Settings())
    sources: list[str] = field(default_factory=list)
    cluster: dict[str, Any] = field(default_factory=dict)
    inputs: list[Input] = field(default_factory=list)
    equations: dict[str, Any] = field(default_factory=dict)


def gather(
    sources: Sequence[Any],
    path: files.PathLike | None,
    given: Mapping[str, Any],
    *,
    own_equations: bool = False,
) -> tuple[list[Any], Settings, Config]:
    """The sources and the settings, with what was given overriding the file; and that file."""
    config = Config() if path is None else read_config(path)
    if config.equations and not own_equations:
        raise InputError(
            f"{path} holds equations of your own, which learn has no use for. Give it to the "
            "command that wrote it, as in hydrodask fit --config, or delete its table [equations]."
        )
    if not (sources or config.sources):
        raise InputError("Name a source to learn from: a file, a folder or a store.")
    settings = checked(given)
    if config.settings.get("library") == CUSTOM_LIBRARY and "library" not in settings:
        raise InputError(
            f"{path} comes from a run with a Library object, which the file cannot hold. Pass "
            "that library to hd.learn again, or delete the line to use the default terms."
        )
    return list(sources or config.sources), overridden(config.settings, settings), config


def read_config(path: files.PathLike) -> Config:
    try:
        document = tomllib.loads(files.read_bytes(path).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML ({error}). Save it as UTF-8, with lines such as sigma = 0.3 "
            'and boundary = "wall".'
        ) from None
    if (found := document.pop("format", CONFIG_FORMAT)) != CONFIG_FORMAT:
        raise InputError(f"{path} holds {found}, not settings. Name a config.toml.")
    version = document.pop("version", CONFIG_VERSION)
    files.check_version(path, CONFIG_FORMAT, version, CONFIG_VERSION)
    if version == 1:
        # That release knew no other forms, and its runs must repeat.
        document.setdefault("form", "weak" if document.get("weak") else "smooth")
    sources, cluster = document.pop("sources", []), document.pop("cluster", {})
    sources = [sources] if isinstance(sources, str) else sources
    if not (isinstance(sources, list) and all(isinstance(source, str) for source in sources)):
        raise InputError(f"{path}: give sources as a list of paths, not {sources!r}.")
    if not isinstance(cluster, dict):
        raise InputError(f"{path}: cluster settings go in a table, under a line [cluster].")
    # An automatic choice that nobody has edited is made again, for the data may have changed.
    chosen = document.pop("chosen", {})
    for name, value in chosen.items() if isinstance(chosen, dict) else ():
        if document.get(name) == value:
            document.pop(name)
    inputs = _inputs(path, document.pop("inputs", []))
    if not isinstance(equations := document.pop("equations", {}), dict):
        raise InputError(f"{path}: equations go on the command line, as its first argument.")
    folder = files.split(files.locate(path))[0]
    moved = {each.path: each.found_from(folder) for each in inputs if each.path}
    document = with_paths(document, moved)
    return Config(
        checked(document, f"{path}: "),
        [moved.get(source) or source for source in sources],
        cluster,
        [each.seen_from(folder) for each in inputs],
        equations,
    )


def write_config(
    path: files.PathLike,
    sources: Sequence[Any],
    settings: Mapping[str, Any],
    chosen: Mapping[str, Any],
    cluster: Mapping[str, Any],
    inputs: Sequence[Input] = (),
    equations: Mapping[str, Any] | None = None,
) -> None:
    """Save the given and the automatic settings, so that `learn --config` repeats the run."""
    document: dict[str, Any] = {"format": CONFIG_FORMAT, "version": CONFIG_VERSION}
    if all(isinstance(source, str | os.PathLike) for source in sources):
        document["sources"] = [files.locate(source) for source in sources]
    chosen = {name: value for name, value in chosen.items() if name not in settings}
    document |= {"seed": 0, **settings, **chosen}
    if isinstance(settings.get("library"), Library):
        document["library"] = CUSTOM_LIBRARY
    document |= {
        name: table
        for name, table in (("chosen", chosen), ("cluster", cluster), ("equations", equations))
        if table
    }
    document = with_paths(document, {each.name: each.path for each in inputs})
    if inputs:
        document["inputs"] = [
            replace(each, stamp=None if each.sha256 else each.stamp).to_json() for each in inputs
        ]
    files.write_text(path, tomli_w.dumps(_as_toml(document)))


def _inputs(path: files.PathLike, listed: Any) -> list[Input]:
    try:
        inputs = [Input.from_json(each) for each in listed]
        if all(isinstance(text, str | None) for i in inputs for text in (i.path, i.relative)):
            return inputs
    except TypeError:
        pass
    raise InputError(f"{path}: the tables [[inputs]] are damaged. Delete them.")


def _as_toml(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    return "none" if value is None else value
