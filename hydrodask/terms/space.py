"""The fields that terms may use, and the dimension they live in."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from numbers import Integral

from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.formula import NAME, SYMBOLS, Formula, parse_formula

AXES = "xyz"
UNIT_VECTORS = ("ex", "ey", "ez")
_RATE = re.compile(rf"dt\(({NAME.pattern})\)")


def rate_name(name: str) -> str:
    """The name under which the first rate of a field is a field itself."""
    return f"dt({name})"


def rate_of(name: str) -> str | None:
    """The field whose first rate has this name, if it is one."""
    match = _RATE.fullmatch(name)
    return match[1] if match else None


def rank_name(rank: int) -> str:
    return {0: "a scalar", 1: "a vector"}.get(rank, f"a rank-{rank} tensor")


def is_density(name: str) -> bool:
    """Whether a name is that of a density: `rho`, or `rho_A` for a species."""
    return name.partition("_")[0] == "rho"


@dataclass(frozen=True)
class FieldSpec:
    """A scalar, a vector, or (rank 2) a symmetric traceless tensor.

    A `pseudo` field gains a further sign in a mirror, as vorticity does.
    """

    name: str
    rank: int
    pseudo: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not NAME.fullmatch(rate_of(self.name) or self.name):
            raise TermError(
                f"{self.name!r} cannot name a field. Rename it with letters, digits and "
                "underscores, starting with a letter."
            )
        if self.name in UNIT_VECTORS:
            raise TermError(f"{self.name!r} is a unit vector in terms. Rename the field.")
        if not isinstance(self.rank, Integral) or self.rank not in (0, 1, 2):
            raise TermError(
                f"Field {self.name!r} has rank {self.rank!r}. Give 0 (scalar), 1 (vector) or "
                "2 (symmetric traceless tensor)."
            )
        object.__setattr__(self, "rank", int(self.rank))

    def components(self, dimensions: int) -> tuple[tuple[int, ...], ...]:
        """The independent components. A tensor's last diagonal entry follows from the others."""
        indices = tuple(combinations_with_replacement(range(dimensions), self.rank))
        return indices[:-1] if self.rank == 2 else indices


class _FormulaSpec(FieldSpec):
    """A derived scalar, named by its formula."""

    def __post_init__(self) -> None:
        pass


@dataclass(frozen=True)
class Space:
    """Besides its `fields`, indexing gives their rates, `dt(u)`, and formulas of the scalars."""

    dimensions: int
    fields: tuple[FieldSpec, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "fields", tuple(self.fields))
        if not isinstance(self.dimensions, Integral) or self.dimensions not in (1, 2, 3):
            raise TermError(f"Space has 1, 2 or 3 dimensions, not {self.dimensions!r}.")
        object.__setattr__(self, "dimensions", int(self.dimensions))
        if not self.fields:
            raise TermError("There are no fields. Name at least one, as in {'rho': 0, 'p': 1}.")
        if len(self.ranks) < len(self.fields):
            raise TermError("Two fields share a name. Rename one.")
        for spec in self.fields:
            if self.dimensions == 1 and (spec.rank == 2 or spec.pseudo):
                raise TermError(
                    f"Field {spec.name!r} cannot be in one dimension, which has only plain "
                    "scalars and vectors. Leave it out."
                )

    @classmethod
    def from_ranks(cls, dimensions: int, ranks: Mapping[str, int]) -> "Space":
        if not isinstance(ranks, Mapping):
            raise TermError(
                f"Give fields with their ranks, as in {{'rho': 0, 'p': 1}}, not as {ranks!r}."
            )
        return cls(dimensions, tuple(FieldSpec(name, rank) for name, rank in ranks.items()))

    @property
    def ranks(self) -> dict[str, int]:
        return {spec.name: spec.rank for spec in self.fields}

    def __contains__(self, name: object) -> bool:
        return any(spec.name == name for spec in self.fields)

    def __getitem__(self, name: str) -> FieldSpec:
        for spec in self.fields:
            if spec.name == name:
                return spec
        if (base := rate_of(str(name))) and base in self:
            return FieldSpec(name, self[base].rank, self[base].pseudo)
        if base or not isinstance(name, str) or (NAME.fullmatch(name) and name not in SYMBOLS):
            raise self._missing(base or name)
        self.check_formula(parse_formula(name))
        return _FormulaSpec(name, 0)

    def formulas(self, names: Iterable[str]) -> dict[str, str]:
        """Among the names of the fields in some terms, the formulas. Each is its own name."""
        return {name: name for name in names if name not in self and not rate_of(name)}

    def check_formula(self, formula: Formula) -> None:
        for name in formula.names:
            if name in self and self[name].rank:
                raise TermError(
                    f"A formula takes scalars, but {name} in {formula} is "
                    f"{rank_name(self[name].rank)}. Give each part of a sum as a term of its own."
                )
            if name not in self and name not in (*AXES[: self.dimensions], "t", "pi"):
                raise self._missing(name)

    def _missing(self, name: str) -> TermError:
        return TermError(f"There is no field {name!r}. {choices(name, self.ranks)}")
