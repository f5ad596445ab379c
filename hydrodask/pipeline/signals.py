"""Given signals in time, such as a pulsed light. They enter as fields that are uniform in space."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.derived import Signal, definition_of
from hydrodask.model.model import Model
from hydrodask.storage.layout import field_ranks
from hydrodask.terms.space import FieldSpec


def signals_in(settings: Mapping[str, Any]) -> dict[str, Signal]:
    signals = {}
    for name, given in settings.get("signals", {}).items():
        found = Signal.load(given) if isinstance(given, str) else definition_of(name, given)
        assert isinstance(found, Signal)
        signals[FieldSpec(name, 0).name] = found
    return signals


def with_signals(fields: xr.Dataset, signals: Mapping[str, Signal]) -> xr.Dataset:
    if not signals:
        return fields
    time, domain = fields["time"].to_numpy(), Domain.from_attrs(fields.attrs)
    grid = tuple(fields.sizes[axis] for axis in domain.axes)
    inside = domain.inside([fields[axis].to_numpy() for axis in domain.axes])
    everywhere = da.from_array(np.where(inside, 1.0, np.nan), chunks=grid)
    steps = fields[next(iter(field_ranks(fields)))].chunksizes.get("time", len(time))
    added = {}
    for name, signal in signals.items():
        if name in fields.variables:
            raise InputError(f"The data have a {name} of their own. Give the signal another name.")
        signal.check_covers(time, name)
        values = da.from_array(np.interp(time, signal.time, signal.value), chunks=(steps,))
        added[name] = ("time", *domain.axes), values[:, *[None] * len(grid)] * everywhere
    return fields.assign(added)


def without_their_equations(settings: Any, ranks: Mapping[str, int]) -> Any:
    """The settings, under which no equation is sought for a signal."""
    names = settings.get("signals")
    if not names or "library" in settings:
        return settings
    if both := [name for name in settings.get("evolve", ()) if name in names]:
        raise InputError(f"{both[0]} is a given signal, and has no equation. Take it off --evolve.")
    return {"evolve": [name for name in ranks if name not in names], **settings}


def carrying(model: Model, signals: Mapping[str, Signal]) -> Model:
    """The model with the signals that it uses, so that it can be simulated alone."""
    used = {n: each for n, each in signals.items() if n in (*model.supplied, *model.derived)}
    return model.replace(derived=model.derived | used) if used else model
