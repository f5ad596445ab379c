"""Both sides of an equation, evaluated on the data along a line.

This is apart from its figure, so that workers need not import matplotlib.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.fields.resampling import cell_centres
from hydrodask.fields.smoothing import Window
from hydrodask.model.equation import Equation
from hydrodask.parallel import map_tasks
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.forms.strong import Columns
from hydrodask.regression.plan import Run
from hydrodask.storage.fields import as_field_store
from hydrodask.terms.expansion import expand
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space

_WINDOWS = 2
_POINTS = 160
_MOST_TIMES = 128


@dataclass(frozen=True, eq=False)
class Sides:
    """Per field, (2, time, point): the measured rate of change, then the sum of the terms.

    The line runs along `axis`, through the middle. Tensors give their component along it.
    """

    time: np.ndarray
    axis: int
    points: list[np.ndarray]
    values: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        candidates: Candidates,
        fields: xr.Dataset,
        equations: Mapping[str, Equation],
        times: tuple[float, float] | None = None,
    ) -> "Sides":
        """Smoothed as for the fit, over `times` or the start of the first run's learning window."""
        space, wavenumbers = candidates.space, candidates.evidence.wavenumbers[0]
        store = as_field_store(fields)
        span = candidates.window if times is None else _span(times)
        run = Run(store, tuple(space.ranks), span, candidates.cutoff, wavenumbers)
        windows = run.windows[: _WINDOWS if times is None else None]
        if not windows:
            raise InputError(
                "These fields have no unbroken stretch between those times. Pass the fields "
                "that the candidates were learned from, and times that they cover."
            )
        # A picture cannot cross a gap in the record.
        joined = takewhile(lambda pair: pair[1].start < pair[0].stop, pairwise(windows))
        windows = [windows[0], *(later for _, later in joined)]
        axis = int(np.argmax([upper - lower for lower, upper in run.interior]))
        points = [
            cell_centres(*pair, _POINTS if i == axis else 1) for i, pair in enumerate(run.interior)
        ]
        parts = map_tasks(
            "evaluate equations", _evaluate, windows, run, points, axis, equations, space
        )
        values = {name: np.concatenate([each[name] for _, each in parts], 1) for name in equations}
        return cls(np.concatenate([time for time, _ in parts]), axis, points, values)


def _span(times: tuple[float, float]) -> tuple[float, float]:
    if np.shape(times) != (2,) or not times[0] < times[1]:
        raise InputError(f"Give the times as the first and the last, not {times!r}.")
    return float(times[0]), float(times[1])


def _evaluate(
    window: Window,
    run: Run,
    points: list[np.ndarray],
    axis: int,
    equations: Mapping[str, Equation],
    space: Space,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    # No more times than frames, so that this takes no more memory than the fit did.
    times = cell_centres(window.first, window.last, min(window.stop - window.start, _MOST_TIMES))
    terms = {name: [entry.term for entry in each.entries] for name, each in equations.items()}
    sampler = run.sampler(window, times, points)
    columns, counted = Columns.compile(terms, space).evaluate(sampler, slice(None))
    sides = {}
    for name, equation in equations.items():
        component = list(expand(parse(name, space), space)).index((axis,) * space[name].rank)
        rows = columns[name][component]
        summed = np.array([entry.coefficient for entry in equation.entries]) @ rows[:-1]
        sides[name] = np.where(counted, [rows[-1], summed], np.nan).reshape(2, len(times), -1)
    return times, sides
