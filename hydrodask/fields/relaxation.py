"""Where a record relaxes and where it has settled, which decides the learning window."""

import math
from collections.abc import Collection

import numpy as np

from hydrodask.fields.derivatives import read_frames
from hydrodask.parallel import map_tasks
from hydrodask.storage.fields import FieldStore

_LOOKS = 48
_LOOKS_PER_TASK = 12
# The record relaxes if an amplitude moves by this factor, and by this many of its late wobbles.
_LEAST_CHANGE = 1.3
_LEAST_WOBBLES = 4
_SETTLED = 0.9
_LEAST_SHARE = 1 / 3


def relaxation_end(store: FieldStore, names: Collection[str]) -> float | None:
    """When the fields' amplitudes have made nine tenths of their change; None if they are steady.

    It is never in the first third of the record, so that there is enough to learn from.
    """
    frames = np.unique(np.linspace(0, len(store.time) - 1, _LOOKS).astype(int))
    groups = np.array_split(frames, math.ceil(len(frames) / _LOOKS_PER_TASK))
    groups = [group.tolist() for group in groups]
    amplitudes = np.concatenate(
        map_tasks("find relaxation", _amplitudes, groups, store, tuple(names))
    )
    ends = [_settling_index(series) for series in amplitudes.T]
    if all(end is None for end in ends):
        return None
    end = store.time[frames[max(end for end in ends if end is not None)]]
    return float(max(end, store.time[int(_LEAST_SHARE * (len(store.time) - 1))]))


def _settling_index(amplitude: np.ndarray) -> int | None:
    late = amplitude[-max(len(amplitude) // 4, 2) :]
    start, level = amplitude[:2].mean(), late.mean()
    wobble = np.diff(amplitude[len(amplitude) // 2 :]).std() / math.sqrt(2)
    if max(start, level) < _LEAST_CHANGE * min(start, level) or (
        abs(level - start) <= _LEAST_WOBBLES * wobble
    ):
        return None
    return int(np.argmax((amplitude - start) / (level - start) >= _SETTLED))


def _amplitudes(frames: list[int], store: FieldStore, names: tuple[str, ...]) -> np.ndarray:
    """(frame, field): a scalar's spread about its mean, or a tensor's root mean square."""
    rows = []
    for frame in frames:
        power: dict[str, float] = {}
        for (name, component), values in read_frames(store, frame, frame + 1, names).values.items():
            power[name] = power.get(name, 0) + float(
                np.mean(values**2) if component else values.var()
            )
        rows.append(np.sqrt(list(power.values())))
    return np.array(rows)
