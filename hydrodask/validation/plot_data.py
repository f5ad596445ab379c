"""The arrays behind the report's pictures of data beside a simulation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hydrodask.comparison.statistics import Frame
from hydrodask.comparison.view import View

_MOST_NODES = 2**16


@dataclass(frozen=True)
class Portrait:
    """A record, or a simulation of it. Each mapping goes from field name to array.

    `frames` are shaped (time, *components, *grid) on `nodes` (by axis), with NaN where masked.
    `spatial` is the variance per shell of angular `wavenumber`, `temporal` the power at each
    angular `frequency`, and `quantiles` those of the values (of magnitudes, but for scalars) at
    equally spaced probabilities. A simulation that blew up has only its frames until then.
    """

    time: np.ndarray
    wavenumber: np.ndarray = field(default_factory=lambda: np.zeros(0))
    frequency: np.ndarray = field(default_factory=lambda: np.zeros(0))
    nodes: Mapping[str, np.ndarray] = field(default_factory=dict)
    frames: Mapping[str, np.ndarray] = field(default_factory=dict)
    spatial: Mapping[str, np.ndarray] = field(default_factory=dict)
    temporal: Mapping[str, np.ndarray] = field(default_factory=dict)
    quantiles: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, view: View, time: np.ndarray, film: Sequence[Frame]) -> "Portrait":
        """The frames alone, on fewer nodes if the grid is large."""
        step = math.ceil((view.claimed.size / _MOST_NODES) ** (1 / len(view.nodes)))
        kept: Any = (..., *[slice(None, None, step)] * len(view.nodes))
        axes = view.frames.domain.axes
        return cls(
            time[: len(film)],
            nodes={axis: each[::step] for axis, each in zip(axes, view.nodes, strict=True)},
            frames={
                name: np.array([frame[name][kept] for frame in film], dtype=np.float32)
                for name in (film[0] if film else ())
            },
        )

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for key, value in vars(self).items():
            parts = value if isinstance(value, Mapping) else {"": value}
            arrays |= {f"{prefix}.{key}.{name}": array for name, array in parts.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "Portrait | None":
        def group(key: str) -> dict[str, np.ndarray]:
            start = f"{prefix}.{key}."
            return {name[len(start) :]: arrays[name] for name in arrays if name.startswith(start)}

        groups = {each.name: group(each.name) for each in fields(cls)}
        if not groups["time"]:
            return None
        return cls(**{key: parts.get("", parts) for key, parts in groups.items()})  # type: ignore[arg-type]
