"""Candidate equations of growing complexity, and what they were chosen from."""

import html
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hydrodask import plotting
from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.equation import Entry, Equation
from hydrodask.model.model import Model
from hydrodask.regression.evidence import Evidence
from hydrodask.regression.fit import Fit, Problem
from hydrodask.regression.stability_selection import StabilityPath
from hydrodask.storage import files
from hydrodask.terms.expression import Term
from hydrodask.terms.library import Library
from hydrodask.terms.space import Space

if TYPE_CHECKING:
    import pandas as pd
    import sympy
    from matplotlib.figure import Figure

CANDIDATES_FORMAT = "hydrodask-candidates"
CANDIDATES_VERSION = 1


@dataclass(frozen=True, repr=False)
class Candidate(Equation):
    """An equation with its scores.

    R² is the share of the rate of change's summed square that the equation explains. `r2_held_out`
    predicts each block from the others, and `r2_by_run` each run from the others. `covariance` is
    over `entries`, with zeros for fixed ones. `confusable` pairs a term with one that the data
    cannot tell it from.
    """

    r2: float = 0.0
    r2_held_out: float = 0.0
    r2_by_run: tuple[float, ...] = ()
    bic: float = 0.0
    preferred: bool = False
    confusable: tuple[tuple[str, str], ...] = ()
    covariance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)), compare=False)

    @classmethod
    def from_fit(
        cls,
        name: str,
        library: Library,
        problem: Problem,
        fit: Fit,
        *,
        importance: np.ndarray | None = None,
        preferred: bool = False,
        confusable: Iterable[tuple[int, int]] = (),
    ) -> "Candidate":
        terms, columns = library.equations[name], sorted([*problem.fixed, *fit.support])
        places = [columns.index(column) for column in fit.support]
        covariance = np.zeros((len(columns), len(columns)))
        covariance[np.ix_(places, places)] = fit.covariance
        learned = dict(zip(fit.support, fit.coefficients.tolist(), strict=True))
        entries = tuple(
            Entry(terms[column], problem.fixed[column], fixed=True)
            if column in problem.fixed
            else Entry(
                terms[column],
                learned[column],
                float(np.sqrt(covariance[place, place])),
                None if importance is None else float(importance[column]),
            )
            for place, column in enumerate(columns)
        )
        pairs = tuple((str(terms[first]), str(terms[second])) for first, second in confusable)
        scores = fit.r2, fit.r2_held_out, fit.r2_by_run, fit.bic
        return cls(name, entries, *scores, preferred, pairs, covariance)

    def to_json(self) -> dict[str, Any]:
        return {
            "terms": Equation.to_json(self),
            "r2": self.r2,
            "r2_held_out": self.r2_held_out,
            **({"r2_by_run": list(self.r2_by_run)} if self.r2_by_run else {}),
            "bic": self.bic,
            "preferred": self.preferred,
            "confusable": [list(pair) for pair in self.confusable],
            "covariance": self.covariance.tolist(),
        }


@dataclass(frozen=True, eq=False, repr=False)
class Candidates:
    """For each field, its candidate equations, sparsest first.

    `obstacle` says why no model can come from these data, if so. `dependent` names, per field, the
    terms that other terms reproduce on these data; they were left out.
    """

    equations: dict[str, tuple[Candidate, ...]]
    library: Library
    notes: list[str]
    warnings: list[str]
    obstacle: str | None
    dependent: dict[str, dict[str, list[str]]]
    _evidence: Evidence
    _problems: dict[str, Problem]
    _paths: dict[str, StabilityPath]

    def __getitem__(self, name: str) -> tuple[Candidate, ...]:
        if name not in self.equations:
            raise KeyError(
                f"There are equations for {', '.join(self.equations)}, not for {name!r}."
            )
        return self.equations[name]

    @property
    def space(self) -> Space:
        return self.library.space

    @property
    def evidence(self) -> Evidence:
        """What was measured on the fields."""
        return self._evidence

    @property
    def paths(self) -> dict[str, StabilityPath]:
        """For each field, how often each term is kept at each threshold."""
        return self._paths

    @property
    def windows(self) -> list[tuple[float, float]]:
        """The learning window of each run."""
        return self._evidence.spans

    @property
    def window(self) -> tuple[float, float]:
        return self.windows[0]

    @property
    def cutoff(self) -> float:
        """The highest angular frequency that was kept."""
        return self._evidence.cutoff

    @property
    def info(self) -> dict[str, Any]:
        return {key: value for key, value in self._evidence.info.items() if key != "geometry"}

    @property
    def geometry(self) -> Domain | None:
        """The arena and its sides, unless the fields lie in a plain box."""
        attrs = self._evidence.info.get("geometry")
        return Domain.from_attrs(attrs) if attrs else None

    def on_blocks(self, kept: np.ndarray) -> "Candidates":
        """The same candidates, but `refit` and `score` see only these blocks of rows."""
        problems = {name: problem.on_blocks(kept) for name, problem in self._problems.items()}
        return replace(self, _problems=problems)

    @property
    def preferred(self) -> dict[str, Candidate]:
        """The candidate that the data alone favour, for each field that has one."""
        return {name: one for name, each in self.equations.items() for one in each if one.preferred}

    def model(self, choice: Mapping[str, int | Equation] | None = None) -> Model:
        """One equation per field, by index or given whole; otherwise the preferred one."""
        chosen: dict[str, Equation] = dict(self.preferred)
        for name, one in (choice or {}).items():
            if isinstance(one, int) and not -len(self[name]) <= one < len(self[name]):
                raise InputError(
                    f"{name} has {len(self[name])} candidates, counted from 0, so none is {one}."
                )
            chosen[name] = one if isinstance(one, Equation) else self[name][one]
        if missing := [name for name in self.equations if name not in chosen]:
            raise InputError(
                f"The data prefer no equation for {', '.join(missing)}. To use one all the same, "
                f"give its index, as in model({{{missing[0]!r}: 0}})."
            )
        equations = {name: chosen[name] for name in self.equations}
        return Model(equations, fields=self.space, info=self.info, geometry=self.geometry)

    def refit(
        self,
        name: str,
        terms: Iterable[str | Term],
        *,
        bounds: Mapping[Any, tuple[float, float]] | None = None,
    ) -> Candidate:
        """Fit any of the library's terms from the stored moments, within (low, high) bounds.

        Fixed terms are always included. Terms that are dependent on these data are not.
        """
        problem = self._problems[name]
        support = sorted({self._column(name, term) for term in terms} & set(problem.free))
        limits = {self._column(name, term): pair for term, pair in (bounds or {}).items()}
        for low, high in limits.values():
            if not low <= high:
                raise InputError(f"Bounds are a low and then a high value, not ({low}, {high}).")
        return Candidate.from_fit(name, self.library, problem, problem.fit(support, limits))

    def score(self, equation: Equation) -> float:
        """R² of any coefficients of the library's terms."""
        name = equation.field
        values = {self._column(name, entry.term): entry.coefficient for entry in equation.entries}
        return self._problems[name].r2(values)

    def to_json(self) -> dict[str, Any]:
        return {
            "format": CANDIDATES_FORMAT,
            "version": CANDIDATES_VERSION,
            "equations": {
                name: [one.to_json() for one in each] for name, each in self.equations.items()
            },
            "dimensions": self.space.dimensions,
            "fields": self.space.ranks,
            "library": self._evidence.terms,
            "dependent": self.dependent,
            "windows": [list(window) for window in self.windows],
            "cutoff": self.cutoff,
            "blocks": {name: problem.blocks for name, problem in self._problems.items()},
            "effective_rows": {name: each.effective_rows for name, each in self._problems.items()},
            **self.info,
            "obstacle": self.obstacle,
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def save(self, path: files.PathLike) -> None:
        files.write_json(path, self.to_json())

    def to_pandas(self) -> "pd.DataFrame":
        """One row per term of each candidate, with its error and its unit, as for a model."""
        import pandas as pd

        tables = {
            (name, index): one.to_pandas().assign(
                unit=Model({name: one}, fields=self.space, info=self.info)
                .to_pandas()["unit"]
                .array,
                r2=one.r2,
                r2_held_out=one.r2_held_out,
                preferred=one.preferred,
            )
            for name, each in self.equations.items()
            for index, one in enumerate(each)
        }
        return pd.concat(tables, names=["field", "candidate", "term"]) if tables else pd.DataFrame()

    def plot(self, **options: Any) -> "Figure":
        """For each field, the stability path and how much each candidate explains."""
        return plotting.draw("stability_path", self, **options)

    def to_latex(self) -> dict[str, list[str]]:
        return {name: [one.to_latex() for one in each] for name, each in self.equations.items()}

    def to_sympy(self) -> "dict[str, list[list[sympy.Eq]]]":
        return {
            name: [one.to_sympy(self.space) for one in each]
            for name, each in self.equations.items()
        }

    def __str__(self) -> str:
        lines = []
        for name, each in self.equations.items():
            lines.append(f"Candidates for {name} (R², held out; * marks the one the data prefer)")
            for index, one in enumerate(each):
                mark = "*" if one.preferred else " "
                lines.append(f"{mark}{index:3d}  {one.r2:6.3f} {one.r2_held_out:6.3f}  {one}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        lines = []
        for name, each in self.equations.items():
            lines += ["", f"| `{name}` | R² | held out | equation |", "|---|---|---|:--|"]
            for index, one in enumerate(each):
                label = f"**{index}, preferred**" if one.preferred else index
                latex = one.latex.replace("|", r"\vert ")
                lines.append(f"| {label} | {one.r2:.3f} | {one.r2_held_out:.3f} | ${latex}$ |")
        warnings = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
        return "\n".join([*lines, "", f"<ul>{warnings}</ul>"])

    def _column(self, name: str, term: str | Term) -> int:
        terms = self.library.equations[name]
        return terms.index(term if term in terms else self.library.find(name, term))
