"""The settings of `learn`. A keyword, a flag and a key in a TOML file share one name."""

import difflib
import math
import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypedDict, cast, get_args, get_origin, get_type_hints

import tomli_w

from hydrodask.domain import BoundaryLike, BoxLike
from hydrodask.errors import InputError
from hydrodask.storage import files
from hydrodask.terms.library import Library

CONFIG_FORMAT = "hydrodask-config"
CONFIG_VERSION = 1
# Stands for a Library object, which has no spelling in the file.
CUSTOM_LIBRARY = "custom"
# Settings that both reading and coarse-graining take.
DOMAIN = ("box", "boundary")


class Reading(TypedDict, total=False):
    fps: float
    dt: float
    scale: float
    columns: str | Mapping[str, Any]
    box: BoxLike
    boundary: BoundaryLike
    angle_unit: str
    flip_angles: bool
    y_down: bool
    length_unit: str
    time_unit: str
    encoding: str
    table: str
    axes: str | Sequence[str]


class CoarseGraining(TypedDict, total=False):
    sigma: float
    fields: str | Sequence[str]
    max_gap: int
    max_speed: float
    chunk_frames: int


class Terms(TypedDict, total=False):
    library: str | Library
    chiral: bool
    degree: int
    derivatives: int
    order: int
    symmetry: str
    direction: str
    conserved: str | Sequence[str]
    evolve: str | Sequence[str]
    max_terms: int
    add: str | Sequence[str]
    remove: str | Sequence[str]
    fix: str | Sequence[str]


class Discovery(TypedDict, total=False):
    window: Sequence[float]
    cutoff: float
    weak: bool
    criterion: str
    resampling: str
    subsamples: int
    importance: float


class Checks(TypedDict, total=False):
    tolerances: Mapping[str, float]
    budget: int
    bounds: str | Sequence[str]
    diffusivity: float


class Settings(Reading, CoarseGraining, Terms, Discovery, Checks, total=False):
    """docs/reference.md describes each key. One that is absent takes its default."""

    seed: int
    validate: bool
    confirm: bool
    report: bool


_DESCRIPTIONS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def part(settings: Mapping[str, Any], *groups: type, also: Iterable[str] = ()) -> dict[str, Any]:
    """The settings that belong to these groups."""
    names = {*also, *(name for group in groups for name in group.__annotations__)}
    return {name: value for name, value in settings.items() if name in names}


def checked(given: Mapping[str, Any], origin: str = "") -> Settings:
    """The settings that are not None, or an error for the first of a wrong name or kind."""
    hints = get_type_hints(Settings)
    settings = {name: value for name, value in given.items() if value is not None}
    for name, value in settings.items():
        if name not in hints:
            close = difflib.get_close_matches(name, hints, n=1)
            advice = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(hints)}."
            raise InputError(f"{origin}There is no setting {name!r}. {advice}")
        kinds = [get_origin(kind) or kind for kind in _alternatives(hints[name])]
        if not any(_is_a(value, kind) for kind in kinds):
            wanted = dict.fromkeys(
                _DESCRIPTIONS.get(kind, "a table" if kind is Mapping else "a list")
                for kind in kinds
                if kind is not Library
            )
            raise InputError(f"{origin}Give {name} as {' or '.join(wanted)}, not {value!r}.")
    if not 0 < settings.get("sigma", 1) < math.inf:
        raise InputError(
            f"{origin}σ must be above 0, but it is {settings['sigma']}. Give --sigma a length of a "
            "few particle spacings, or leave it out to have it chosen."
        )
    for name in ("conserved", "evolve"):
        if isinstance(text := settings.get(name), str):
            names = [] if text.strip() == "none" else text.split(",")
            settings[name] = [each.strip() for each in names]
    return cast(Settings, settings)


def read_config(path: files.PathLike) -> tuple[Settings, list[str], dict[str, Any]]:
    """A file's settings, its sources, and its [cluster] table."""
    try:
        document = tomllib.loads(files.read_bytes(path).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML ({error}). Save it as UTF-8, with lines such as sigma = 0.3 "
            'and boundary = "wall".'
        ) from None
    if (found := document.pop("format", CONFIG_FORMAT)) != CONFIG_FORMAT:
        raise InputError(f"{path} holds {found}, not settings. Name a config.toml.")
    files.check_version(path, CONFIG_FORMAT, document.pop("version", 1), CONFIG_VERSION)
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
    return checked(document, f"{path}: "), sources, cluster


def write_config(
    path: files.PathLike,
    sources: Sequence[Any],
    settings: Mapping[str, Any],
    chosen: Mapping[str, Any],
    cluster: Mapping[str, Any],
) -> None:
    """Save the given and the automatic settings, so that `learn --config` repeats the run."""
    document: dict[str, Any] = {"format": CONFIG_FORMAT, "version": CONFIG_VERSION}
    if all(isinstance(source, str | os.PathLike) for source in sources):
        document["sources"] = [files.locate(source) for source in sources]
    chosen = {name: value for name, value in chosen.items() if name not in settings}
    document |= {"seed": 0, **settings, **chosen}
    if isinstance(settings.get("library"), Library):
        document["library"] = CUSTOM_LIBRARY
    document |= {name: table for name, table in (("chosen", chosen), ("cluster", cluster)) if table}
    files.write_text(path, tomli_w.dumps(_as_toml(document)))


def _as_toml(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    return "none" if value is None else value


def _alternatives(hint: Any) -> tuple[Any, ...]:
    return (hint,) if get_origin(hint) in (None, Sequence, Mapping) else get_args(hint)


def _is_a(value: Any, kind: type) -> bool:
    if kind in (int, float):
        return isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if kind is Sequence:
        return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return isinstance(value, kind)
