"""The random part of an equation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hydrodask.errors import InputError
from hydrodask.model.digits import format_number
from hydrodask.model.equation import finite_number
from hydrodask.terms.typeset import LATEX, UNICODE


@dataclass(frozen=True)
class Noise:
    """Adds amplitude * ξ to each component, with <ξ(x,t) ξ(x',t')> = δ(x - x') δ(t - t').

    `conserved` noise is the divergence of such a flux. With the name of a `density`, the amplitude
    is multiplied by its root. Products are read in Itô's sense.
    """

    amplitude: float
    conserved: bool = False
    density: str | None = None
    stderr: float | None = None

    def __post_init__(self) -> None:
        amplitude = finite_number(self.amplitude, "The amplitude of the noise")
        if amplitude < 0:
            raise InputError(f"The amplitude of the noise is {amplitude:g}. Give its size.")
        if self.conserved not in (True, False) or not isinstance(self.density, str | None):
            raise InputError(
                'For noise, "conserved" is true or false and "density" names a field, not '
                f"{self.conserved!r} and {self.density!r}."
            )
        object.__setattr__(self, "amplitude", amplitude)
        object.__setattr__(self, "conserved", bool(self.conserved))
        if self.stderr is not None:
            object.__setattr__(self, "stderr", finite_number(self.stderr, "The noise's stderr"))

    @classmethod
    def from_json(cls, field: str, data: Any) -> "Noise":
        if isinstance(data, Noise):
            return data
        if not isinstance(data, Mapping):
            return cls(data)
        if "amplitude" not in data or not set(data) <= set(cls.__dataclass_fields__):
            raise InputError(
                f'The noise of {field} is like {{"amplitude": 0.1, "conserved": true, '
                f'"density": "rho"}}, not {dict(data)!r}.'
            )
        return cls(**data)

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}

    def text(self, *, latex: bool = False, label: str = "") -> str:
        """As it stands in an equation. A `label` tells one field's noise from another's."""
        style = LATEX if latex else UNICODE
        factors = [style.symbol("xi" + (f"_{label}" if label else ""), 0)]
        if self.density:
            root = r"\sqrt{{{}}}" if latex else "√{}"
            factors.insert(0, root.format(style.symbol(self.density, 0)))
        source = style.forms["times"].join(factors)
        if self.conserved:
            source = style.forms["div"].format(f"({source})" if self.density else source)
        size = format_number(self.amplitude, self.stderr, latex=latex)
        return style.forms["times"].join([size, source])
