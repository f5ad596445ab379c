"""Take the held-out frames out of the moments of the smooth and the weak form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydrodask.errors import InputError
from hydrodask.estimates.frames import Frames, GridFrames
from hydrodask.estimates.split import Split, Stretch
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.discovery import discover
from hydrodask.regression.moments import BlockLayout
from hydrodask.regression.plan import Run


def split_of(candidates: Candidates, frames: Sequence[Frames]) -> Split:
    """A run that the candidates have not seen is held out whole."""
    learned = candidates.evidence.runs
    seen = [index for index, run in enumerate(frames) if run.identity in learned]
    unfitted = Split.unfitted(frames)
    if not seen:
        return unfitted
    spans = [candidates.windows[learned.index(frames[index].identity)] for index in seen]
    window = min(start for start, _ in spans), max(stop for _, stop in spans)
    own = Split.choose([frames[index] for index in seen], window)
    fit, test = (
        tuple(replace(each, run=seen[each.run]) for each in part) for part in (own.fit, own.test)
    )
    test += tuple(each for each in unfitted.test if each.run not in seen)
    return Split(fit, test, unfitted.runs, own.by)


def without_held_out(candidates: Candidates, frames: Sequence[Frames], split: Split) -> Candidates:
    """Candidates whose refits see no block of rows that overlaps a held-out stretch."""
    if not split.fit:
        return candidates
    evidence = candidates.evidence
    layouts = next(iter(evidence.moments.values())).layouts
    if all(layout.times == 1 for layout in layouts):
        # Rows that were resampled one by one have lost their times.
        seen = [run for run in frames if run.identity in evidence.runs]
        candidates = discover(
            [_stored(run).store.dataset() for run in seen],
            library=candidates.library,
            window=candidates.window if len(set(candidates.windows)) == 1 else None,
            cutoff=candidates.cutoff,
            weak=evidence.form == "weak",
        )
        evidence = candidates.evidence
        layouts = next(iter(evidence.moments.values())).layouts
    kept = []
    for number, (identity, layout) in enumerate(zip(evidence.runs, layouts, strict=True)):
        clear = np.ones(layout.times, dtype=bool)
        for stretch in split.test:
            if split.runs[stretch.run] == identity:
                run = _stored(frames[stretch.run])
                clear &= _clear_of(stretch, run, _block_times(candidates, number, run, layout))
        kept.append(np.repeat(clear, layout.size // layout.times))
    return candidates.on_blocks(np.concatenate(kept))


def _stored(run: Frames) -> GridFrames:
    if not isinstance(run, GridFrames):
        raise InputError(
            "Candidates are judged on stored fields. Coarse-grain the particles first."
        )
    return run


def _block_times(
    candidates: Candidates, number: int, frames: GridFrames, layout: BlockLayout
) -> np.ndarray:
    """The first and the last time of each block of one run, shaped (2, blocks)."""
    evidence = candidates.evidence
    span = evidence.spans[number]
    if evidence.form == "weak":
        edges = np.linspace(*span, layout.times + 1)
        return np.array([edges[:-1], edges[1:]])
    names = tuple(candidates.space.ranks)
    run = Run(frames.store, names, span, evidence.cutoff, evidence.wavenumbers[number])
    times = np.concatenate([run.times(window) for window in run.windows])
    blocks, each = np.arange(len(times)) * layout.times // len(times), np.arange(layout.times)
    return times[[np.searchsorted(blocks, each), np.searchsorted(blocks, each, "right") - 1]]


def _clear_of(stretch: Stretch, frames: Frames, blocks: np.ndarray) -> np.ndarray:
    first, last = frames.time[[max(stretch.start - 1, 0), stretch.stop - 1]]
    return (blocks[1] < first) | (blocks[0] > last)
