"""What a model remembers of the data that it came from, so that it can be simulated alone."""

from typing import Any

import numpy as np

from hydrodask.estimates.frames import Frames, ParticleFrames

_SAMPLED_FRAMES = 3


def origin_of(frames: Frames, stored: Frames | None = None) -> dict[str, Any]:
    """A model's `info`. `stored` are the same run's stored fields, which know their units."""
    indices = np.unique(np.linspace(0, len(frames.time) - 1, _SAMPLED_FRAMES).astype(int))
    samples = [frames.read(index, index + 1) for index in indices]
    means: dict[str, float] = {}
    scales = {}
    for name, rank in frames.ranks.items():
        values = np.concatenate([sample[name].ravel() for sample in samples])
        values = values[np.isfinite(values)]
        if len(values):
            scales[name] = float(np.sqrt(np.mean(values**2)))
            means |= {} if rank else {name: float(values.mean())}
    store = getattr(stored or frames, "store", None)
    marks = getattr(store, "variable_attrs", {})
    if isinstance(frames, ParticleFrames):
        # Moments that were not stored count particles too.
        density = {"units": f"{frames.attrs.get('length_unit') or 'L'}^-{frames.domain.dimensions}"}
        moments = [name for name in frames.ranks if name.partition("_")[0] in ("rho", "p", "Q")]
        marks = dict.fromkeys(moments, density) | marks
    return {
        **{
            name: frames.attrs[name]
            for name in ("length_unit", "time_unit")
            if frames.attrs.get(name)
        },
        **({"sigma": frames.sigma} if frames.sigma else {}),
        "box": [list(pair) for pair in frames.domain.bounds],
        "boundary": list(frames.domain.boundaries),
        "grid": [len(nodes) for nodes in frames.nodes],
        "means": means,
        "scales": scales,
        "field_units": {name: marks.get(name, {}).get("units", "") for name in frames.ranks},
    }
