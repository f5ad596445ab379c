"""Which column of a source plays which role."""

import keyword
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.units import split_unit

ColumnsLike = str | Mapping[str, str | int | None]
Names = Sequence[str]
Aliases = Mapping[str, Names]
# The column that the user gave for each role, or None if the role is turned off.
Requested = Mapping[str, str | None]

_POSITION = (
    "{0} pos{0} {0}pos position{0} {0}position {0}coord coord{0} {0}coordinate centroid{0} "
    "{0}centroid center{0} {0}center centre{0} {0}centre"
)
_VELOCITY = "v{0} vel{0} {0}vel velocity{0} {0}velocity"
_MOVERS = (
    "ped pedestrian person agent animal ind individual fish bird bee ant fly worm cell particle "
    "bead traj vehicle veh"
)
_NUMBERED = "id no nr num number index idx"
# For each role, groups of names in falling order of trust. Two names of one group are ambiguous.
USUAL_NAMES: Aliases = {
    "frame": (
        "frame frames frameid frameno framenr framenum framenumber frameindex frameidx",
        "fr step timestep timepoint slice slicen slicenumber imagenumber",
    ),
    "time": ("t time times positiont", "timestamp seconds"),
    "id": (
        "particle particleid track trackid trackn trackno tracknumber trajectory trajectoryid "
        "trackletid",
        "id ids identity pid persid personid agent agentid individual animal animalid fish fishid "
        "cellid objectid",
        " ".join(["ind ped", *(who + how for who in _MOVERS.split() for how in _NUMBERED.split())]),
    ),
    **{axis: (_POSITION.format(axis), f"{axis}m r{axis} p{axis} {axis}u") for axis in AXES},
    "theta": ("theta angle heading orientation θ", "phi φ"),
    **{f"v{a}": (_VELOCITY.format(a), f"u{a} {u}") for a, u in zip(AXES, "uvw", strict=True)},
    **{f"n{axis}": (f"n{axis} mu{axis} orientation{axis} heading{axis}",) for axis in AXES},
    "species": ("species", "type typeid"),
}
ROLES = tuple(USUAL_NAMES)
_USUAL_ROLES = {name: role for role in ROLES for name in " ".join(USUAL_NAMES[role]).split()}
_VECTOR_NAMES = {
    "": ("position", "positions", "pos", "r", "xy", "xyz", "trajectories", "coordinates", "coords"),
    "v": ("velocity", "velocities", "vel", "velo", "v"),
    "n": ("orientation", "orientations", "director", "directors", "n", "dipole", "dipoles", "mu"),
}
LABEL_ROLES = ("id", "species")
_ROLE_SYNONYMS = {"t": "time", "particle": "id", "track": "id", "angle": "theta", "type": "species"}
_STORE_NAMES = ("count", "observation")
_FIELD_NAMES = ("rho", "p", "v", "Q", "j")


def parse_columns(columns: ColumnsLike) -> dict[str, str | None]:
    """{role: source} from "x=A,y=B" or a mapping. The source None, or "none", turns a role off."""
    if isinstance(columns, str):
        # A comma belongs to a column's name unless another name= follows it.
        items = re.split(r",(?=[^,=]*=)", columns.strip().rstrip(","))
        if "=" not in items[0]:
            raise InputError(
                f"Expected name=column in --columns, but got {items[0]!r}. "
                "Write, for example, --columns x=X_px,y=Y_px."
            )
        pairs: Iterable[Sequence[Any]] = [item.split("=", 1) for item in items]
    else:
        pairs = columns.items()
    parsed: dict[str, str | None] = {}
    for name, source in pairs:
        role = _role_named(str(name).strip())
        if role in parsed:
            raise InputError(f"--columns names {role} twice. Keep one of them.")
        text = "" if source is None else str(source).strip()
        parsed[role] = None if text.lower() in ("", "none") else text
    return parsed


def check_particle_columns(columns: Iterable[str]) -> None:
    """A kept column lends its name to a field, so it cannot take that of a standard one."""
    if name := next((name for name in columns if name in _FIELD_NAMES), None):
        raise InputError(
            f"{name!r} in --columns cannot name a stored column of particles, since it names a "
            f"coarse-grained field. Use one of {', '.join(ROLES)}, or a new name, as in "
            "--columns area=AREA."
        )


def _role_named(name: str) -> str:
    role = _ROLE_SYNONYMS.get(name.lower(), name.lower())
    if role in ROLES:
        return role
    taken = name in _STORE_NAMES or keyword.iskeyword(name)
    if taken or not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
        raise InputError(
            f"{name!r} in --columns cannot name a stored column. Use one of {', '.join(ROLES)}, "
            "or, to keep another column, a new name of letters, digits and underscores, "
            "as in --columns area=AREA."
        )
    return name


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """A name without its unit, case and punctuation."""
    stem = split_unit(name)[0]
    return re.sub(r"[\W_]+", "", stem).lower()


def usual_role(name: str) -> str | None:
    """The role that a column of this name would play, if any."""
    return _USUAL_ROLES.get(plain_name(name))


def vector_prefix(name: str) -> str | None:
    """How the components of an array of this name begin: "" for positions, "v" or "n"."""
    return next((prefix for prefix, words in _VECTOR_NAMES.items() if name.lower() in words), None)


def choose_columns(
    names: Names, requested: Requested, place: str, aliases: Aliases, timed: bool
) -> dict[str, int]:
    """The position of each role: the column asked for, or else the one with a usual name."""
    indices = find_columns(names, requested, place, aliases)
    _drop_partial_vectors(indices, requested, place)
    _check_complete(names, indices, requested, place, timed)
    if "y" in indices and not {"x", "y"} <= requested.keys():
        x, y = names[indices["x"]], names[indices["y"]]
        if split_unit(x)[1] != split_unit(y)[1]:
            raise InputError(
                f"{place}: the columns {x!r} for x and {y!r} for y do not state the same unit. "
                f"If they have it, say so with --columns x={x},y={y}; otherwise convert one."
            )
    return {role: indices[role] for role in (*ROLES, *indices) if role in indices}


def find_columns(
    names: Names, requested: Requested, place: str, aliases: Aliases
) -> dict[str, int]:
    """The position of each role that has a column, with no demand that any has."""
    indices = _find_requested(names, requested, place)
    plain = [plain_name(name) for name in names]
    for role, groups in aliases.items():
        if role in requested:
            continue
        for group in groups:
            taken = {index for other, index in indices.items() if other in ROLES}
            found = [i for i, name in enumerate(plain) if name in group.split() and i not in taken]
            if len(found) > 1:
                name = names[found[0]]
                choice = name if names.count(name) == 1 else str(found[0] + 1)
                if role == "x" and "y" not in requested:
                    choice += _with_twin(choice, names)
                raise InputError(
                    f"{place}: the columns {listed([names[i] for i in found])} could each be "
                    f"{role}. Choose one, by name or position, as in --columns {role}={choice}."
                )
            if found:
                indices[role] = found[0]
                break
    return indices


def renaming(label: str, names: Iterable[str], columns: Requested) -> dict[str, str]:
    """The file's name -> the user's name for it, from the option that maps the other way."""
    present = list(names)
    given = {ours: theirs for ours, theirs in columns.items() if theirs is not None}
    for ours, theirs in given.items():
        if theirs not in present:
            raise InputError(
                f"{label}: --columns {ours}={theirs} names nothing among {listed(present)}. "
                "Use one of these names."
            )
        if ours in present and ours not in given.values():
            raise InputError(
                f"{label}: --columns {ours}={theirs} takes a name that the file already uses. "
                f"Rename that one too, as in --columns {ours}={theirs},other={ours}."
            )
    return {theirs: ours for ours, theirs in given.items()}


def _with_twin(x: str, names: Names) -> str:
    """ ",y=head.y" for the column "head.x", so that one remedy settles both."""
    twins = (x[: m.start()] + chr(ord(m[0]) + 1) + x[m.end() :] for m in re.finditer("[xX]", x))
    return next((f",y={twin}" for twin in twins if twin in names), "")


def listed(names: Iterable[str], limit: int = 40) -> str:
    quoted = [repr(str(name)[:60]) for name in names]
    shown = ", ".join(quoted[:limit])
    return shown if len(quoted) <= limit else f"{shown} and {len(quoted) - limit} more"


def _find_requested(names: Names, requested: Requested, place: str) -> dict[str, int]:
    # Positions count from 1, unless a 0 among them shows that the user counts from 0.
    first = 0 if "0" in requested.values() else 1
    indices: dict[str, int] = {}
    for role, source in requested.items():
        if source is None:
            continue
        found = (
            [i for i, name in enumerate(names) if name == source]
            or [i for i, name in enumerate(names) if name.lower() == source.lower()]
            or [i for i, name in enumerate(names) if split_unit(name)[0].lower() == source.lower()]
        )
        if source.isdecimal():
            found = [i for i in [int(source) - first] if 0 <= i < len(names)] or found
        if len(found) != 1:
            raise InputError(
                f"{place}: --columns {role}={source} matches {len(found) or 'none'} of the columns "
                f"{listed(names)}. Give one name, or a position from 1 to {len(names)}."
            )
        twin = next((r for r, i in indices.items() if i == found[0] and r in AXES), None)
        if twin and role in AXES:
            raise InputError(f"{place}: --columns gives {twin} and {role} the same column.")
        indices[role] = found[0]
    return indices


def _drop_partial_vectors(indices: dict[str, int], requested: Requested, place: str) -> None:
    """A lone `v` or `nx` is some other quantity, unless the user named it."""
    axes = [axis for axis in AXES[:2] if axis in indices]
    for prefix in "vn":
        missing = [prefix + axis for axis in axes if prefix + axis not in indices]
        for role in (prefix + axis for axis in AXES if missing):
            if requested.get(role):
                raise InputError(
                    f"{place}: --columns gives {role} but there is no column for {missing[0]}. "
                    f"Name it too, as in --columns {missing[0]}=NAME."
                )
            indices.pop(role, None)


def _check_complete(
    names: Names, indices: Mapping[str, int], requested: Requested, place: str, timed: bool
) -> None:
    spare = [name for i, name in enumerate(names) if name and i not in indices.values()]
    needed = ["x"]
    # Data are one-dimensional only if the user says so or no column is left that could be y.
    if "z" in indices or (spare and "y" not in requested):
        needed.append("y")
    if timed and "time" not in indices:
        needed.append("frame")
    for role in needed:
        if role not in indices:
            guess = next((name for name in spare if role[0] in name.lower()), "NAME")
            remedy = {"y": ", or y=none for 1D data", "frame": " or time=NAME"}.get(role, "")
            if role == "x" and "y" not in indices:
                guess += _with_twin(guess, spare)
            raise InputError(
                f"{place}: no column for {'frame or time' if role == 'frame' else role} among "
                f"{listed(names)}. Name it with --columns {role}={guess}{remedy}."
            )
