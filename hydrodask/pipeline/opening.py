"""A second trial for a law that holds inside the box, in case its sides are not really walls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hydrodask.estimates.estimate import Estimate
from hydrodask.estimates.frames import GridFrames
from hydrodask.geometry.domain import Domain
from hydrodask.geometry.sides import OPEN

_WARNING = (
    "The sides are no walls: a wall lets nothing through, but these let fields through or hold "
    "them at a value. The law holds with the recorded values at the sides. Leave out --boundary, "
    "or name the value, as in --boundary value:{0}=0."
)


@dataclass(frozen=True)
class _OpenFrames(GridFrames):
    @property
    def domain(self) -> Domain:
        domain = self.store.domain
        pairs = zip(domain.boundaries, domain.mirrored, strict=True)
        return replace(domain, boundaries=tuple(OPEN if walled else text for text, walled in pairs))


def with_open_sides(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Those that passed their own checks between walls, with the walls opened."""
    opened = []
    for each in estimates:
        stores = [run.store for run in each.frames if isinstance(run, GridFrames) and not run.sigma]
        if not (stores and any(stores[0].domain.mirrored) and all(c.passed for c in each.checks)):
            continue
        frames = tuple(map(_OpenFrames, stores))
        sides = {"boundary": list(frames[0].domain.boundaries)}
        model, published = (x.replace(info=x.info | sides) for x in (each.model, each.published))
        warnings = (*each.warnings, _WARNING.format(next(iter(model.equations))))
        opened.append(
            replace(each, model=model, refitted=published, frames=frames, warnings=warnings)
        )
    return opened
