"""Numbered files that hold one frame each."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from hydrodask.readers.columns import listed
from hydrodask.readers.labels import natural_key
from hydrodask.readers.recording import Recording

_NUMBER = re.compile(r"[0-9]{1,18}")


def largest_series(recording: Recording, suffixes: Collection[str]) -> list[Path]:
    """The most files whose names differ only in numbers, in order."""
    families = defaultdict(list)
    for path in recording.paths:
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if file.suffix.lower() in suffixes and not file.name.startswith(".") and file.is_file():
                families[_NUMBER.sub("#", file.name).lower()].append(file)
    series, *others = sorted(families.values(), key=len, reverse=True) or [[]]
    series.sort(key=lambda file: natural_key(str(file)))
    if names := [file.name for family in others for file in family]:
        recording.note("Left out", f"Not named like {series[0].name}: {listed(names, 5)}.")
    return series


def file_numbers(paths: Sequence[Path]) -> list[int]:
    """The last number in the names that tells the files apart; else their order."""
    numbers = [_NUMBER.findall(path.name) for path in paths]
    for place in range(1, min(map(len, numbers)) + 1):
        values = [int(found[-place]) for found in numbers]
        if len(set(values)) == len(values):
            return values
    return list(range(len(paths)))


def frame_numbers(recording: Recording, series: Sequence[Path]) -> np.ndarray:
    """Each file's place in time, from 0, which skips where the numbers in the names do."""
    numbers = np.array(file_numbers(series))
    if len(series) < 2:
        return numbers - numbers
    steps = np.diff(numbers)
    # Numbers that mostly step unevenly are clock readings or labels, not frame counts.
    if steps.min() <= 0 or (steps % steps.min()).any() or np.mean(steps == steps.min()) < 0.5:
        recording.note("Time", "The numbers in the file names give only their order.")
        return np.arange(len(series))
    counted = (numbers - numbers[0]) // steps.min()
    if missing := int(counted[-1] + 1 - len(series)):
        after = series[int(np.argmax(steps > steps.min()))].name
        recording.note("Time", f"Time skips {missing} absent file(s), first after {after}.")
    return counted
