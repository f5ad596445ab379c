"""The settings of `learn`, each defined once. A keyword, a flag and a TOML key share one name.

The command line is built from this module, so it imports no numerical library.
"""

import difflib
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    TypedDict,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

from hydrodask.arguments import check_positive, whole_number
from hydrodask.errors import InputError
from hydrodask.pipeline.forms import CANDIDATE_FORMS, FORMS

if TYPE_CHECKING:
    from hydrodask.terms.library import Library

# Settings that both reading and coarse-graining take.
DOMAIN = ("box", "boundary")
SOLVERS = ("auto", "builtin", "dedalus")

Texts = str | Sequence[str]


@dataclass(frozen=True)
class Flag:
    """How a setting is typed on the command line. `spelling` is for one not named after it."""

    kind: Any
    metavar: str | None
    help: str
    spelling: str | None = None


class Reading(TypedDict, total=False):
    """Their flags are shared with `import` and `track`, and stand in cli/reading_options.py."""

    scale: float
    fps: float
    dt: float
    columns: str | Mapping[str, Any]
    box: str | Sequence[Any]
    boundary: Texts
    angle_unit: str
    flip_angles: bool
    y_down: bool
    length_unit: str
    time_unit: str
    encoding: str
    table: str
    axes: Texts
    missing: str | float | Sequence[float]
    remove_drift: bool


class Tracking(TypedDict, total=False):
    """For video. Their flags are those of `track`, and stand in cli/reading_options.py."""

    method: str
    diameter: float
    dark: bool
    threshold: float
    search_range: float
    frames: str | Sequence[int]


class CoarseGraining(TypedDict, total=False):
    sigma: Annotated[float, Flag(float, "LENGTH", "The kernel's width. It smooths gridded fields.")]
    fields: Annotated[Texts, Flag(str, "rho,p,Q", "Of rho, p, Q, v, j and columns.")]
    max_gap: Annotated[int, Flag(int, "FRAMES", "The longest gap to bridge.")]
    max_speed: Annotated[float, Flag(float, "SPEED", "Faster is an identity jump.")]
    chunk_frames: Annotated[int, Flag(int, "N", "Frames per task.")]


class Region(TypedDict, total=False):
    average: Annotated[str, Flag(str, "AXIS", "Average over this axis first, as across a lane.")]
    arena: Annotated[
        str, Flag(str, "SHAPE", "The walls: auto, box, disc:X,Y,R, or a WKT or mask file.")
    ]
    signals: Annotated[
        Mapping[str, Any] | Texts,
        Flag(
            list[str], "NAME=FILE", "An input in time, as times and values. Repeatable.", "--signal"
        ),
    ]


class Terms(TypedDict, total=False):
    chiral: Annotated[bool, Flag(bool, None, "Allow terms that tell left from right.")]
    library: Annotated["str | Library", Flag(str, "NAME", "A preset: chiral, rollers or fish.")]
    degree: Annotated[int, Flag(int, "N", "All terms with up to this many fields.")]
    derivatives: Annotated[int, Flag(int, "N", "... and this many derivatives.")]
    order: Annotated[int, Flag(int, "N", "... and this many of the two together.")]
    symmetry: Annotated[str, Flag(str, "KIND", "isotropic, or none for dx, dy.")]
    direction: Annotated[str, Flag(str, "AXIS", "A preferred axis: x, y or z.")]
    conserved: Annotated[Texts, Flag(str, "FIELDS", "By default densities; or none.")]
    evolve: Annotated[Texts, Flag(str, "FIELDS", "Learn only these equations.")]
    max_terms: Annotated[int, Flag(int, "N", "Allow a larger library.")]
    add: Annotated[Texts, Flag(list[str], '"p: TERM"', "Add a term. Repeatable.")]
    remove: Annotated[Texts, Flag(list[str], '"p: TERM"', "Leave a term out.")]
    fix: Annotated[Texts, Flag(list[str], '"p: p = -0.009"', "Give a coefficient.")]


class Searching(TypedDict, total=False):
    form: Annotated[str, Flag(str, "NAME", f"How coefficients are estimated: {', '.join(FORMS)}.")]
    time_limit: Annotated[
        float, Flag(float, "SECONDS", "Stop searching then. A rerun goes on from there.")
    ]


class Span(TypedDict, total=False):
    window: Annotated[Sequence[float], Flag(tuple[float, float], "T0 T1", "The times to use.")]


class Discovery(Span, total=False):
    cutoff: Annotated[float, Flag(float, "OMEGA", "The highest angular frequency kept.")]
    weak: Annotated[bool, Flag(bool, None, "The same as --form weak.")]
    criterion: Annotated[str, Flag(str, "NAME", "What the data prefer: bic or cv.")]
    resampling: Annotated[str, Flag(str, "KIND", "blocks, or the paper's points.")]
    subsamples: Annotated[int, Flag(int, "N", "Halves of the data that vote.")]
    importance: Annotated[float, Flag(float, "SHARE", "The votes that a term needs.")]


class Checks(TypedDict, total=False):
    tolerances: Annotated[
        Mapping[str, float],
        Flag(list[str], "NAME=VALUE", "Change a statistic's tolerance. Repeatable.", "--tolerance"),
    ]
    budget: Annotated[int, Flag(int, "N", "Simulations for calibration; 0 for none.")]
    bounds: Annotated[
        Texts, Flag(list[str], '"p: TERM <= 0"', "Bound a coefficient. Repeatable.", "--bound")
    ]
    diffusivity: Annotated[float, Flag(float, "D", "Added to smooth shocks.")]


class Solving(TypedDict, total=False):
    solver: Annotated[str, Flag(str, "NAME", f"Who runs the finalists: {', '.join(SOLVERS)}.")]
    ranks: Annotated[int, Flag(int, "N", "MPI ranks for each run of Dedalus.")]
    confirm: Annotated[bool, Flag(bool, None, "Check with Dedalus, if installed.")]


class Stages(TypedDict, total=False):
    seed: Annotated[int, Flag(int, "N", "Seeds every random choice.")]
    validate: Annotated[bool, Flag(bool, None, "Judge the equations by simulation (the default).")]
    report: Annotated[bool, Flag(bool, None, "Write report.html (the default).")]


class Settings(
    Reading, Tracking, CoarseGraining, Region, Terms, Searching, Discovery, Checks, Solving, Stages,
    total=False,
):  # fmt: skip
    """docs/reference.md describes each key. One that is absent takes its default."""


# The settings of `fit` and `validate`, which are handed their equations.
FOR_OWN_MODEL = (
    *(
        name
        for group in (Reading, Tracking, CoarseGraining, Region, Span, Solving)
        for name in group.__annotations__
    ),
    *("tolerances", "diffusivity", "seed", "report"),
)

_DESCRIPTIONS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def part(settings: Mapping[str, Any], *groups: type, also: Iterable[str] = ()) -> dict[str, Any]:
    """The settings that belong to these groups."""
    names = {*also, *(name for group in groups for name in group.__annotations__)}
    return {name: value for name, value in settings.items() if name in names}


def needs_candidates(settings: Mapping[str, Any]) -> bool:
    """Whether the answer can come only from the candidates of `discover`."""
    form = settings.get("form")
    return form in CANDIDATE_FORMS if form else not settings.get("validate", True)


def flag_of(name: str) -> Flag | None:
    return next(iter(getattr(Settings.__annotations__[name], "__metadata__", ())), None)


def spelling_of(name: str) -> str:
    flag = flag_of(name)
    return flag.spelling if flag and flag.spelling else "--" + name.replace("_", "-")


def checked(given: Mapping[str, Any], origin: str = "") -> Settings:
    """The settings that are not None, or an error for the first of a wrong name, kind or value."""
    from hydrodask.terms.library import Library

    hints = get_type_hints(Settings, localns={"Library": Library})
    settings = {
        name: os.fspath(value) if isinstance(value, os.PathLike) else value
        for name, value in given.items()
        if value is not None
    }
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
    try:
        _check_values(settings)
    except InputError as error:
        raise InputError(f"{origin}{error}") from None
    if "signals" in settings:
        settings["signals"] = _signals(settings["signals"])
    for name in ("conserved", "evolve"):
        if isinstance(text := settings.get(name), str):
            names = [] if text.strip() == "none" else text.split(",")
            settings[name] = [each.strip() for each in names]
    return cast(Settings, settings)


def overridden(saved: Settings, given: Settings) -> Settings:
    """`given` over `saved`. The weak form then stands as both `weak` and `form`."""
    kept = dict(saved)
    if "fps" in given or "dt" in given:
        kept.pop("fps", None)
        kept.pop("dt", None)
    if "form" in given or "weak" in given:
        kept.pop("weak", None)
    if given.get("weak") is False and kept.get("form") == "weak":
        kept["form"] = "smooth"
    merged: dict[str, Any] = kept | dict(given)
    if merged.get("weak") or merged.get("form") == "weak":
        merged.update(weak=True, form="weak")
    if merged.get("form") == "auto":
        del merged["form"]
    return cast(Settings, merged)


def files_named(settings: Mapping[str, Any]) -> list[str]:
    """The files, besides the sources, that a run with these settings reads."""
    named = [settings.get("arena"), *settings.get("signals", {}).values()]
    # Unlike Path.is_file, this takes a polygon's text of any length.
    return [each for each in named if isinstance(each, str) and os.path.isfile(each)]  # noqa: PTH113


def with_paths(settings: Mapping[str, Any], paths: Mapping[Any, str | None]) -> dict[str, Any]:
    """The settings, with other paths for some of those files."""

    def moved(value: Any) -> Any:
        return (paths.get(value) or value) if isinstance(value, str) else value

    changed = dict(settings)
    if "arena" in settings:
        changed["arena"] = moved(settings["arena"])
    if isinstance(signals := settings.get("signals"), Mapping):
        changed["signals"] = {name: moved(each) for name, each in signals.items()}
    return changed


def _signals(given: Any) -> dict[str, Any]:
    """By name, the path of each signal or its table of times and values."""
    from hydrodask.model.derived import Signal

    if not isinstance(given, Mapping):
        texts = [given] if isinstance(given, str) else list(map(str, given))
        if not all("=" in text for text in texts):
            raise InputError("Give each signal with its name, as in --signal light=light.csv.")
        given = dict(text.split("=", 1) for text in texts)
    signals = {}
    for name, each in given.items():
        each = os.fspath(each) if isinstance(each, os.PathLike) else each
        signals[str(name).strip()] = dict(vars(each)) if isinstance(each, Signal) else each
    return signals


def _check_values(settings: Mapping[str, Any]) -> None:
    if not 0 < settings.get("sigma", 1) < math.inf:
        raise InputError(
            f"σ must be above 0, but it is {settings['sigma']}. Give --sigma a length of a "
            "few particle spacings, or leave it out to have it chosen."
        )
    for name, known in (("form", FORMS), ("solver", SOLVERS)):
        if settings.get(name, "auto") not in known:
            raise InputError(f"The {name} is one of {', '.join(known)}, not {settings[name]!r}.")
    form = settings.get("form", "auto")
    if form != "auto" and settings.get("weak", form == "weak") != (form == "weak"):
        flag = "--weak" if settings["weak"] else "--no-weak"
        raise InputError(f"{flag} contradicts --form {form}. Leave out one of them.")
    if settings.get("bounds") and form not in ("auto", *CANDIDATE_FORMS):
        raise InputError(f"--form {form} cannot keep bounds. Use --form smooth, or --fix the term.")
    check_positive("The time limit, in seconds,", settings.get("time_limit"))
    whole_number("ranks", settings.get("ranks", 1), least=1)
    if settings.get("ranks", 1) > 1 and settings.get("solver") == "builtin":
        raise InputError("Only Dedalus runs on several ranks. Use --solver dedalus, or no --ranks.")


def _alternatives(hint: Any) -> tuple[Any, ...]:
    return (hint,) if get_origin(hint) in (None, Sequence, Mapping) else get_args(hint)


def _is_a(value: Any, kind: type) -> bool:
    if kind in (int, float):
        return isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
    if kind is Sequence:
        return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return isinstance(value, kind)
