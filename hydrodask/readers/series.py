"""Numbered files that hold one frame each."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from hydrodask.readers.columns import listed
from hydrodask.readers.labels import natural_key

_NUMBER = re.compile(r"[0-9]{1,18}")


def largest_series(
    paths: Sequence[Path], suffixes: Collection[str]
) -> tuple[list[Path], list[str]]:
    """The most files whose names differ only in numbers, in order, and a note on any others."""
    families = defaultdict(list)
    for path in paths:
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if file.suffix.lower() in suffixes and not file.name.startswith(".") and file.is_file():
                families[_NUMBER.sub("#", file.name).lower()].append(file)
    if not families:
        return [], []
    series, *others = sorted(families.values(), key=len, reverse=True)
    series.sort(key=lambda file: natural_key(str(file)))
    names = [file.name for family in others for file in family]
    note = f"Not read, as they are not named like {series[0].name}: {listed(names, 5)}."
    return series, [note] if names else []


def frame_numbers(series: Sequence[Path]) -> tuple[np.ndarray, list[str]]:
    """Each file's place in time, from 0, and a note if the numbers in the names skip some."""
    places = np.arange(len(series))
    numbers = np.array([[int(n) for n in _NUMBER.findall(file.name)] for file in series])
    varying = [column for column in numbers.T if np.ptp(column)]
    if len(varying) != 1:
        return places, []
    steps = np.diff(varying[0])
    # Numbers that mostly step unevenly are clock readings or labels, not frame counts.
    if steps.min() <= 0 or (steps % steps.min()).any() or np.mean(steps == steps.min()) < 0.5:
        return places, [f"The numbers in the {len(series)} file names give only their order."]
    counted = (varying[0] - varying[0][0]) // steps.min()
    if missing := int(counted[-1] + 1 - len(series)):
        after = series[int(np.argmax(steps > steps.min()))].name
        return counted, [
            f"The series lacks {missing} file(s), first after {after}; time skips them."
        ]
    return counted, []
