"""Checks of the times and the fields that any solver is given."""

from collections.abc import Mapping, Sequence

import numpy as np

from hydrodask.errors import InputError


def checked_times(times: Sequence[float] | np.ndarray) -> np.ndarray:
    times = np.array(times, dtype=float)
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise InputError("Give the output times as a list of numbers, the initial time first.")
    if (np.diff(times) <= 0).any():
        raise InputError("The output times must ascend. Sort them and drop repeats.")
    return times


def given_field(state: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    if name not in state:
        raise InputError(
            f"The model needs the field {name!r}, but the state holds only {list(state)}. "
            "Start from fields that include it."
        )
    return state[name]


def checked_field(state: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(given_field(state, name), dtype=float)
    if values.shape != shape:
        raise InputError(
            f"The field {name!r} has shape {values.shape}, but the model and grid need {shape}."
        )
    if not np.isfinite(values).all():
        raise InputError(f"The field {name!r} holds NaN or infinity. Fill those places first.")
    return values
