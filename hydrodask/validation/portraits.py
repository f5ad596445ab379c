"""The arrays behind the report's pictures of data beside a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from hydrodask.comparison.statistics import Frame, Summary, frequencies
from hydrodask.validation.record import Reference
from hydrodask.validation.running import Measurement


@dataclass(frozen=True)
class Portrait:
    """The first record, or a simulation of it. Each mapping goes from field name to array.

    `frames` are shaped (time, *components, *grid) on `nodes` (by axis), with NaN where masked.
    `spatial` is the variance per shell of angular `wavenumber`, `temporal` the power at each
    angular `frequency`, and `quantiles` those of the values (of magnitudes, but for scalars) at
    equally spaced probabilities. A simulation that blew up has only its frames until then.
    """

    time: np.ndarray
    wavenumber: np.ndarray
    frequency: np.ndarray
    nodes: Mapping[str, np.ndarray]
    frames: Mapping[str, np.ndarray]
    spatial: Mapping[str, np.ndarray]
    temporal: Mapping[str, np.ndarray]
    quantiles: Mapping[str, np.ndarray]

    @classmethod
    def of_data(cls, reference: Reference) -> "Portrait":
        film = [reference.plan.frame(index, reference.lattice) for index in reference.plan.film]
        return cls._of(reference, film, reference.summary, reference.temporal)

    @classmethod
    def of_simulation(cls, reference: Reference, measured: Measurement) -> "Portrait":
        return cls._of(reference, measured.film, measured.summary, measured.temporal)

    @classmethod
    def _of(
        cls,
        reference: Reference,
        film: list[Frame],
        summary: Mapping[str, Summary],
        temporal: Mapping[str, np.ndarray],
    ) -> "Portrait":
        plan, lattice = reference.plan, reference.lattice
        return cls(
            time=plan.store.time[plan.film[: len(film)]],
            wavenumber=lattice.shell_wavenumbers,
            frequency=frequencies(plan.store.time[plan.burst]),
            nodes=dict(zip(lattice.domain.axes, lattice.nodes, strict=True)),
            frames={
                name: np.array([frame[name] for frame in film], dtype=np.float32)
                for name in (film[0] if film else ())
            },
            spatial={name: each.spectrum for name, each in summary.items()},
            temporal=dict(temporal),
            quantiles={name: each.quantiles for name, each in summary.items()},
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
