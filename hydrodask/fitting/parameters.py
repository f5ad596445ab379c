"""Named unknowns with their values, errors, units and correlations."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from hydrodask.model.digits import format_number

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class Parameters:
    """`covariance` is in the order of `names`. A unit that the law does not settle is "?"."""

    values: dict[str, float]
    covariance: np.ndarray
    units: dict[str, str]
    fixed: dict[str, float]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.values)

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def correlation(self) -> np.ndarray:
        errors = np.sqrt(np.diag(self.covariance))
        errors = np.where(errors > 0, errors, 1)
        correlation = (self.covariance / np.outer(errors, errors)).clip(-1, 1)
        np.fill_diagonal(correlation, 1)
        return correlation

    def to_json(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "values": self.values,
            "errors": self.errors,
            "units": self.units,
            "correlation": self.correlation.tolist(),
            "fixed": self.fixed,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Parameters":
        names = saved["names"]
        errors = [saved["errors"][name] for name in names]
        correlation = np.reshape(saved["correlation"], (len(names), len(names)))
        values = {name: saved["values"][name] for name in names}
        return cls(values, correlation * np.outer(errors, errors), saved["units"], saved["fixed"])

    def to_pandas(self) -> "pd.DataFrame":
        """One row an unknown."""
        import pandas as pd

        table = pd.DataFrame({"value": self.values, "stderr": self.errors, "unit": self.units})
        return table.rename_axis("name")

    def __str__(self) -> str:
        errors, correlation = self.errors, self.correlation
        lines = [
            f"{name} = {format_number(value, errors[name])} {self.units[name].strip('?')}".strip()
            for name, value in self.values.items()
        ]
        lines += [f"{name} = {value:g} (fixed)" for name, value in self.fixed.items()]
        pairs = [
            f"{self.names[i]} and {self.names[j]} {correlation[i, j]:+.2f}"
            for i, j in combinations(range(len(self.names)), 2)
        ]
        return "\n".join([*lines, f"Correlations: {'; '.join(pairs)}"] if pairs else lines)

    def __repr__(self) -> str:
        return f"<Parameters\n{self}>"
