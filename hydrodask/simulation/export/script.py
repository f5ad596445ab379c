"""What the scripts of every target share: the run's settings, names, and the layout of sums."""

import keyword
import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hydrodask.domain import Domain
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.simulation.initial import NOISE, mean_state
from hydrodask.terms.space import rate_of

_WIDTH = 92
_SHARED_WORDS = (
    "np sys Path x y z t pi time file allow_pickle start random fields frames name field given "
    "grad div lap sin cos tan arctan sinh cosh tanh exp log sqrt absolute sign abs len range sum "
    "min max round print zip list tuple dict enumerate"
)


@dataclass
class Script:
    """`notes` say where the script departs from the model."""

    model: Model
    law: Law
    domain: Domain
    shape: tuple[int, ...]
    duration: float
    interval: float
    notes: list[str]
    names: dict[str, str] = field(default_factory=dict)

    def choose_names(self, wanted: Iterable[str], taken: Collection[str]) -> None:
        """The user's own where Python and the script allow it. Nothing else of theirs is code."""
        used = {*_SHARED_WORDS.split(), *taken}
        for number, name in enumerate(wanted, start=1):
            *words, last = name.split(" ")
            words = [self.names.get(word, word) for word in (*words, last) if word]
            own = f"{self.names.get(base, base)}_t" if (base := rate_of(name)) else "_".join(words)
            if not own.isidentifier() or own != unicodedata.normalize("NFKC", own) or own[0] == "_":
                own = f"field{number}"
            while own in used or keyword.iskeyword(own) or (own.isupper() and len(own) > 2):
                own = own.lower() + "_"
            used.add(own)
            self.names[name] = own

    def scale(self, name: str) -> float:
        """A typical size of a field, as `simulate` takes it."""
        mean = mean_state(self.model).get(name, 0.0)
        given = (self.model.info.get("scales") or {}).get(name)
        return float(
            given if isinstance(given, int | float) and given else np.linalg.norm(mean) or 1
        )

    def header(self, solver: str, usage: str) -> list[str]:
        lines = [
            f'"""A model from hydrodask, for {solver}.',
            "",
            f"    {usage} [START.npz]",
            "",
            "START.npz may hold any of the fields, shaped (*components, *grid). The others start",
            "from their means, with a little noise. The frames go to an .npz file beside this one.",
            '"""',
            "",
        ]
        remarks = [str(self.model.info.get(key) or "") for key in ("label", "source")]
        units = [self.model.info.get(f"{kind}_unit") for kind in ("length", "time")]
        remarks.append(f"Lengths are in {units[0]} and times in {units[1]}." if all(units) else "")
        remarks += [
            f"The model's {name} is {self.names[name]} here."
            for name in self.law.state_fields
            if self.names[name] != name
        ]
        for remark in filter(None, [*remarks, *self.notes]):
            printable = "".join(each if each.isprintable() else " " for each in remark)
            lines += ["# " + line for line in textwrap.wrap(printable, _WIDTH)]
        return [*lines, ""] if lines[-1] else lines

    def settings(self) -> list[str]:
        return [
            f"DURATION, INTERVAL = {number(self.duration)}, {number(self.interval)}",
            f"NOISE = {NOISE}  # of the start, relative to the size of each field",
        ]

    def starts(self) -> dict[str, tuple[str, str]]:
        """For each field that a run starts from: its mean as text, and the size of its noise."""
        means = mean_state(self.model)
        return {
            name: (
                repr(means[name].tolist()),
                number(self.scale(name) * (name in self.model.equations)),
            )
            for name in self.law.state_fields
            if name not in self.law.signals
        }


def number(value: float) -> str:
    return f"{value:.12g}"


def joined(parts: Sequence[str]) -> list[str]:
    """The parts of a sum with their signs: ["a", "- b", "+ c"]."""
    signed = [f"- {part[1:]}" if part.startswith("-") else f"+ {part}" for part in parts[1:]]
    return [*parts[:1], *signed]


def packed(parts: Sequence[str], indent: int) -> list[str]:
    """As few lines as hold these parts, none of which is broken."""
    lines: list[str] = []
    for part in parts:
        if lines and indent + len(lines[-1]) + len(part) < _WIDTH:
            lines[-1] += " " + part
        else:
            lines.append(part)
    return lines
