"""Any term, evaluated on a few frames with the derivatives that the fit takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.fields.bases import Basis
from hydrodask.fields.derivatives import Frames, Sampler, filled_components, read_frames
from hydrodask.model import derived
from hydrodask.model.arguments import as_input_error
from hydrodask.model.units import product_unit
from hydrodask.parallel import map_tasks
from hydrodask.regression.forms.strong import LEAST_DENSITY
from hydrodask.report.notation import units_of
from hydrodask.storage.fields import FieldStore, as_field_store
from hydrodask.terms.errors import choices
from hydrodask.terms.expansion import expand
from hydrodask.terms.expression import Term
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space, rate_of

Arrays = Mapping[str, np.ndarray]
Points = Sequence[np.ndarray]


@dataclass(frozen=True)
class DrawnTerm:
    """Values are shaped (time, *components, *points), and NaN where the data cannot give them."""

    term: Term
    space: Space

    @classmethod
    def of(cls, text: str, ranks: Mapping[str, int], dimensions: int) -> "DrawnTerm":
        if isinstance(text, str) and text.isidentifier():
            raise InputError(f"There is no field {text!r}. {choices(text, ranks)}")
        with as_input_error():
            space = Space.from_ranks(dimensions, ranks)
            term = parse(text, space)
        if term.rank > 2:
            raise InputError(f"{term} has rank {term.rank}. Draw a scalar, a vector or a matrix.")
        return cls(term, space)

    def unit(self, info: Mapping[str, Any]) -> str:
        """Empty unless that of every factor is known."""
        (length, time), units = units_of(info), info.get("field_units") or {}
        factors = [(length, -self.term.derivative_order)]
        for name, power in self.term.field_powers.items():
            base = rate_of(name)
            factors += [(units.get(base or name, ""), power), (time, -power if base else 0)]
        factors = [(unit, power) for unit, power in factors if power]
        return product_unit(factors) if all(unit for unit, _ in factors) else ""

    def in_record(self, fields: xr.Dataset, indices: Sequence[int], points: Points) -> np.ndarray:
        store = FieldStore.origin(fields)
        if not (store and store.holds(fields)):
            # Only the frames that are needed are computed.
            near = [range(*self._around(at, fields.sizes["time"])) for at in indices]
            kept = sorted(set().union(*near))
            store = as_field_store(fields.isel(time=kept))
            indices = np.searchsorted(kept, indices).tolist()
        return np.stack(map_tasks("evaluate term", _stored_frame, indices, self, store, points))

    def in_frames(
        self,
        frames: Arrays,
        time: np.ndarray,
        nodes: Points,
        info: Mapping[str, Any],
        points: Points,
    ) -> np.ndarray:
        if "box" not in info:
            raise InputError(f"These frames have no box. Draw {self.term} from the fields instead.")
        domain, values = Domain.from_attrs(info), []
        for at in range(len(time)):
            arrays = {name: frames[name][[at]] for name in self._stored}
            arrays |= self._made(frames, time, at, nodes)
            parts = Frames(*filled_components(arrays, len(nodes)), {})
            values.append(self._evaluate(parts, domain, nodes, points))
        return np.stack(values)

    @property
    def _stored(self) -> list[str]:
        return [name for name in self.term.fields if name in self.space]

    def _around(self, at: int, frames: int) -> tuple[int, int]:
        reach = any(map(rate_of, self.term.fields))
        return max(at - reach, 0), min(at + reach + 1, frames)

    def _made(
        self, arrays: Arrays, time: np.ndarray, at: int, nodes: Points
    ) -> dict[str, np.ndarray]:
        """The term's rates and formulas, in one frame."""
        made, now = {}, {name: values[[at]] for name, values in arrays.items()}
        for name in self.term.fields.difference(self._stored):
            if not (base := rate_of(name)):
                made[name] = derived.evaluate(name, now, nodes, time[[at]], check=False)
            elif len(time) < 2:
                raise InputError(f"{name} needs more than one frame. Choose one with times=.")
            else:
                made[name] = np.gradient(arrays[base], time, axis=0)[[at]]
        return made

    def _evaluate(
        self, frames: Frames, domain: Domain, nodes: Points, points: Points
    ) -> np.ndarray:
        components = expand(self.term, self.space).values()
        jets = sorted({jet for each in components for monomial in each for jet in monomial})
        same = np.ones((1, 1))
        sampler = Sampler(frames, Basis.for_each_axis(domain, nodes), points, same, 0 * same)
        arrays, usable = sampler.sample(slice(None), jets, [], LEAST_DENSITY)
        known, shape = dict(zip(jets, arrays, strict=True)), tuple(map(len, points))
        values = np.zeros((len(components), 1, *shape))
        for total, polynomial in zip(values, components, strict=True):
            for monomial, coefficient in polynomial.items():
                total += coefficient * math.prod(known[jet] for jet in monomial)
        values = values if usable is None else np.where(usable, values, np.nan)
        return values.reshape((len(nodes),) * self.term.rank + shape)


def _stored_frame(at: int, drawn: DrawnTerm, store: FieldStore, points: Points) -> np.ndarray:
    frames = read_frames(store, at, at + 1, drawn._stored or list(drawn.space.ranks)[:1])
    if len(drawn._stored) < len(drawn.term.fields):
        start, stop = drawn._around(at, len(store.time))
        made = drawn._made(store.read(start, stop), store.time[start:stop], at - start, store.nodes)
        values, masked = filled_components(made, len(points))
        masks = [each for each in (masked, frames.masked) if each is not None]
        masked = np.any(masks, axis=0) if masks else None
        frames = Frames(frames.values | values, masked, frames.quotients)
    return drawn._evaluate(frames, store.domain, store.nodes, points)
