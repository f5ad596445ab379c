"""What was measured in each chunk of frames is saved, so a stopped run goes on from there."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from hydrodask.readers.recording import Recording
from hydrodask.readers.video.flow import Flow, FlowSettings, flow_of_chunk
from hydrodask.readers.video.footage import Footage
from hydrodask.readers.video.locating import Detections, Drift, Locator, locate_chunk

Chunks = Sequence[tuple[int, int]]


def detections(
    recording: Recording, chunks: Chunks, footage: Footage, locator: Locator
) -> Iterator[Detections]:
    frames = _frames(recording, "locate particles", _locate, chunks, footage, locator)
    return (Detections(points, brightness, Drift(*drift)) for points, brightness, *drift in frames)


def flows(
    recording: Recording, chunks: Chunks, footage: Footage, settings: FlowSettings
) -> Iterator[Flow]:
    for points, steps, fates, counts in _frames(
        recording, "follow features", _follow, chunks, footage, settings
    ):
        yield Flow(points, steps, Counter(dict(zip(fates.tolist(), counts.tolist(), strict=True))))


def _locate(*arguments: Any) -> dict[str, np.ndarray]:
    found = locate_chunk(*arguments)
    return _named([(each.points, each.brightness, *astuple(each.drift)) for each in found])


def _follow(*arguments: Any) -> dict[str, np.ndarray]:
    found = flow_of_chunk(*arguments)
    return _named([(f.points, f.steps, list(f.counts), list(f.counts.values())) for f in found])


def _named(frames: Sequence[Sequence[Any]]) -> dict[str, np.ndarray]:
    return {
        f"{index}.{place}": np.asarray(values)
        for index, frame in enumerate(frames)
        for place, values in enumerate(frame)
    }


def _frames(
    recording: Recording, stage: str, function: Callable[..., Any], chunks: Chunks, *shared: Any
) -> Iterator[list[np.ndarray]]:
    assert recording.checkpoints is not None
    for arrays in recording.checkpoints.iterate(stage, function, chunks, *shared):
        frames: dict[str, list[np.ndarray]] = {}
        for name, values in arrays.items():
            frames.setdefault(name.partition(".")[0], []).append(values)
        yield from frames.values()
