"""The sums over steps on which every fit rests, by block of time and band of wavenumbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydrodask.estimates.split import Split
from hydrodask.parallel import reduce_tasks
from hydrodask.regression.forms.increments.columns import Law
from hydrodask.regression.forms.increments.misfit import PRODUCTS
from hydrodask.regression.forms.increments.plan import Plan, Task, plan_steps
from hydrodask.regression.forms.increments.steps import Setup, Steps
from hydrodask.regression.forms.increments.survey import rough_part

# A law that fails on all the waves that are followed is tried on these shares of their range.
BANDS = (1.0, 0.5, 0.25)
# Beyond this many nodes times frames, more data cost time and change no digit that matters.
_NODE_FRAMES = {"noisy": 2**25, "smooth": 2**21}

# A step that is rougher than this many times the usual counts for less: it holds a glitch, or an
# event that is too fast for the frames.
UNUSUAL = 4.0

_Grams = dict[int, list[np.ndarray]]


@dataclass(frozen=True)
class Sums:
    """For each law, the products that a `Misfit` is made from, shaped (blocks, bands, …).

    Band i holds the waves up to BANDS[i] of the field's own band.
    """

    plan: Plan
    grams: list[np.ndarray]


def plan_for(setup: Setup, laws: Sequence[Law], split: Split) -> Plan:
    """A plan serves only its own laws, since a second rate needs a longer past."""
    smooth = all(setup.survey.fields[law.field].smooth for law in laws)
    budget = _NODE_FRAMES["smooth" if smooth else "noisy"]
    return plan_steps(setup.runs, split, setup.survey.pool, setup.past(laws), budget)


def sum_steps(setup: Setup, laws: Sequence[Law], split: Split) -> Sums:
    plan = plan_for(setup, laws, split)
    found: _Grams = {}
    if plan.tasks:
        found = reduce_tasks("sum steps", _sum_task, plan.tasks, _add, setup, tuple(laws))
    grams = []
    for place, law in enumerate(laws):
        size = len(law.terms) + 1
        own = np.zeros((len(plan.parts), len(BANDS), len(PRODUCTS), size, size))
        for block, each in found.items():
            own[block] = each[place]
        grams.append(np.cumsum(own[:, ::-1], axis=1)[:, ::-1])
    return Sums(plan, grams)


def _sum_task(task: Task, setup: Setup, laws: tuple[Law, ...]) -> _Grams:
    steps, survey = Steps(task, setup, laws), setup.survey
    weights, rings = [], []
    for law, places in zip(laws, steps.places, strict=True):
        own, wavenumber = survey.fields[law.field], steps.lattice.wavenumber.ravel()[places]
        variance = own.variance[survey.shells(wavenumber)]
        weights.append(1 / np.sqrt(np.where(variance > 0, variance, np.inf)))
        ends = [*np.searchsorted(wavenumber, own.band * np.array(BANDS), "right"), 0]
        rings.append([slice(ends[i + 1], ends[i]) for i in range(len(BANDS))])
    grams: _Grams = {}
    for step in steps:
        found = []
        for place, (weight, own_rings) in enumerate(zip(weights, rings, strict=True)):
            rough = rough_part(step.course[place], step.time) * weight
            excess = 2 * np.mean(np.abs(rough) ** 2) / UNUSUAL
            scale = weight / np.sqrt(max(excess, 1.0))
            rows = [each[place] for each in (step.before, step.now, step.rough)]
            found.append(np.array([_products(rows, scale, ring) for ring in own_rings]))
        grams = _add(grams, {int(task.blocks[step.index]): found})
    return grams


def _products(rows: list[np.ndarray], scale: np.ndarray, ring: slice) -> list[np.ndarray]:
    weighted = (np.ascontiguousarray(each[:, :, ring] * scale[ring]) for each in rows)
    before, now, rough = (each.reshape(len(each), -1).view(float) for each in weighted)
    return [before @ before.T, before @ now.T, now @ now.T, rough @ rough.T, before @ rough.T]


def _add(first: _Grams, second: _Grams) -> _Grams:
    total = dict(first)
    for block, grams in second.items():
        earlier = total.get(block)
        total[block] = [a + b for a, b in zip(earlier, grams, strict=True)] if earlier else grams
    return total
