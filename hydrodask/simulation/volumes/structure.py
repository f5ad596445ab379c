"""What the discrete equations depend on, which is all of a run but its numbers."""

import functools
from dataclasses import dataclass

from hydrodask.model.law import Form
from hydrodask.simulation.volumes.mesh import Mesh
from hydrodask.terms.formula import Formula
from hydrodask.terms.space import AXES


@dataclass(frozen=True)
class Structure:
    """All that the code depends on. Numbers are given by their places among a run's numbers.

    `derived` has None for the position. `noise` has, for a field, the place of the amplitude,
    whether it is conserved, and its density. `positive` fields cannot be negative.
    """

    form: Form
    mesh: Mesh
    inputs: tuple[str, ...]
    derived: tuple[tuple[str, Formula | None], ...]
    noise: tuple[tuple[str, int, bool, str | None], ...]
    positive: tuple[str, ...]

    @functools.cached_property
    def formulas(self) -> dict[str, Formula | None]:
        return dict(self.derived)

    @property
    def limited(self) -> bool:
        """A limiter takes noise for a row of fronts, and would smooth it away."""
        return not self.noise

    @functools.cached_property
    def slips(self) -> bool:
        """Whether the scalars' fluxes run along the rim of themselves, by their mirror symmetry.

        They may then pass its steps, which makes the wall smooth. Otherwise the steps are shut.
        """
        form, domain = self.form, self.mesh.domain
        placed = [
            name
            for name, formula in self.derived
            if formula is None or set(formula.names) & set(AXES) - set(form.space.ranks)
        ]
        return (
            domain.arena is not None
            and domain.rim.is_wall
            and self.limited
            and not any(
                term.chiral
                or form.space[name].pseudo
                or any(node.operator in ("unit", "dx", "dy", "dz") for node in term.walk())
                or any(self.depends(field, each) for field in term.fields for each in placed)
                for name, terms in form.rates.items()
                for term, _ in terms
                if term.derivative_order and not term.rank
            )
        )

    @functools.cached_property
    def steepens(self) -> bool:
        """Linear waves form no shocks, and are better left undamped."""
        return self.limited and any(
            sum(
                power * (2 if name in self.formulas else 1)
                for name, power in term.field_powers.items()
                if any(self.depends(name, field) for field in self.form.rates)
            )
            > 1
            for term in self.form.terms
            if term.derivative_order == 1
        )

    def depends(self, name: str, field: str) -> bool:
        if name == field or name not in self.formulas:
            return name == field
        formula = self.formulas[name]
        used = [each for each in formula.names if each != name] if formula else []
        return any(self.depends(each, field) for each in used)
