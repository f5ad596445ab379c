"""The equations that a user hands to `fit`, `validate` or `study`, and the fields they need."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hydrodask.errors import InputError
from hydrodask.fitting.equations import RATES, Equations, parse_equations, read_equations
from hydrodask.model.model import Model
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.config import Config, gather, read_config
from hydrodask.pipeline.preparing import source_kinds
from hydrodask.pipeline.settings import FOR_OWN_MODEL, Settings, part, spelling_of
from hydrodask.storage import files

Values = Mapping[str, float] | str | Sequence[str] | None
ModelLike = str | os.PathLike[str] | Model

_FROM_PARTICLES = ("rho", "p", "Q", "v", "j")


@dataclass(frozen=True)
class OwnEquations:
    """`argument` is how they were named on the command line, or "" if they were not."""

    model: Equations | Model
    start: dict[str, float]
    fixed: dict[str, float]
    argument: str = ""

    @classmethod
    def of(
        cls,
        model: ModelLike | None,
        start: Values = None,
        fixed: Values = None,
        config: files.PathLike | None = None,
    ) -> "OwnEquations":
        """Without a `model`, those of the run that wrote `config`."""
        start, fixed = named_values("starting", start), named_values("fixed", fixed)
        if model is not None:
            argument = "" if isinstance(model, Model) else os.fspath(model)
            return cls(read_equations(model), start, fixed, argument)
        saved = read_config(config).equations if config else {}
        if not saved:
            raise InputError("Name the equations first and then the data, or a --config with both.")
        try:
            text = saved["model"]
            found = Model.from_json(json.loads(text)) if text[0] == "{" else parse_equations(text)
            start, fixed = saved.get("start", {}) | start, saved.get("fixed", {}) | fixed
        except (KeyError, IndexError, TypeError, json.JSONDecodeError):
            raise InputError(f"{config}: the table [equations] is damaged. Name a model.") from None
        return cls(
            found, start, fixed, "" if isinstance(found, Model) else text.replace("\n", "; ")
        )

    @classmethod
    def to_judge(cls, path: str | None, config: files.PathLike | None = None) -> "OwnEquations":
        """A whole model: from its file, from the folder of a result, or an example by its name."""
        own = cls.of(None, config=config) if path is None else cls(_open_model(path), {}, {}, path)
        if not isinstance(own.model, Model):
            raise InputError(f"The equations in {config} have unknowns. Use hydrodask fit.")
        # It is about to get a verdict of its own.
        info = {k: v for k, v in own.model.info.items() if k not in ("grade", "verdict")}
        return replace(own, model=own.model.replace(info=info))

    @property
    def paths(self) -> list[str]:
        """The argument, if it names a file or a folder."""
        # Unlike Path.exists, this takes text of any length.
        return [self.argument] if os.path.exists(self.argument) else []  # noqa: PTH110

    @property
    def flags(self) -> list[str]:
        given = (("--start", self.start), ("--fix", self.fixed))
        return [
            word for flag, values in given for n, v in values.items() for word in (flag, f"{n}={v}")
        ]

    def to_json(self) -> dict[str, Any]:
        """The table [equations] of config.toml."""
        model = self.model
        if isinstance(model, Model):
            text = json.dumps(files.plain(model.to_json()))
        else:
            lines = [each.text for each in model.statements]
            lines += [f"{name} = {value!r}" for name, value in model.fixed.items()]
            lines += [f"{name} ~ {value!r}" for name, value in model.start.items()]
            text = "\n".join(lines)
        return files.plain({"model": text, "start": self.start, "fixed": self.fixed})

    def gather(
        self, sources: Sequence[Any], config: files.PathLike | None, given: Mapping[str, Any]
    ) -> tuple[list[Any], Settings, Config]:
        """As `gather`, less what a file says about choosing terms, and with the model's fields."""
        runs, merged, file = gather(sources, config, given, own_equations=True)
        for name, value in given.items():
            if name not in FOR_OWN_MODEL and value is not None:
                raise InputError(
                    f"{spelling_of(name)} steers the search for equations, and here they are "
                    "given. Leave it out."
                )
        kept: Any = part(merged, also=FOR_OWN_MODEL)
        return runs, self._defaults(_holds_particles(runs, kept)) | kept, file

    def _defaults(self, particles: bool) -> Any:
        """The settings that make the fields which the model is about."""
        model = self.model
        if not isinstance(model, Model):
            return {"fields": wanted} if particles and (wanted := _fields_in(model)) else {}
        preparation = model.info.get("preparation") or {}
        defaults = part(preparation, also=["average"])
        if particles:
            defaults["fields"] = _stems([*model.equations, *model.relations, *model.supplied])
        sigma = (particles and model.info.get("sigma")) or preparation.get("sigma")
        from_fields = not set(preparation) - {"average", "sigma"}
        return defaults | ({"sigma": sigma} if sigma and (particles or from_fields) else {})


def named_values(what: str, given: Values) -> dict[str, float]:
    """From a mapping, or from texts such as "K=1700"."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    values = {}
    for text in [given] if isinstance(given, str) else given:
        name, _, number = str(text).rpartition("=")
        try:
            values[name.strip()] = float(number if name else "")
        except ValueError:
            raise InputError(
                f"Give each {what} value as NAME=NUMBER, such as K=1700, not {text!r}."
            ) from None
    return values


def _open_model(path: str) -> Model:
    inside = (files.join(path, n) for n in (names.MODEL, names.APPROXIMATE, names.UNVALIDATED))
    if file := next(filter(files.is_file, (path, *inside)), None):
        return Model.load(file)
    try:
        return Model.example(path)
    except InputError as error:
        raise InputError(f"{path} is no model file, nor a folder with one. {error}") from None


def _holds_particles(sources: Sequence[Any], settings: Settings) -> bool:
    """By the first source that can be told. The others' faults are heard when they are read."""
    faults = []
    for source in sources:
        try:
            return source_kinds([source], settings) == ["particles"]
        except InputError as fault:
            faults.append(fault)
    raise faults[0]


def _fields_in(equations: Equations) -> list[str] | None:
    """None where the usual fields will do. A p or a v that is not evolved may be an unknown."""
    nodes = [
        n for each in equations.statements for side in (each.left, each.right) for n in side.walk()
    ]
    named = set(_stems(node.value for node in nodes if node.operator == "name"))
    evolved = _stems(node.operands[0].value for node in nodes if node.operator in RATES)
    unsure = named & {"p", "v"} - set(evolved)
    return None if unsure else list(dict.fromkeys([*evolved, *sorted(named & {"Q"})]))


def _stems(fields: Iterable[str]) -> list[str]:
    """What coarse-graining must sum for these fields, whose names may end in a species."""
    stems = ["rho"]
    for name in fields:
        stem = name.partition("_")[0]
        stems.append(stem if stem in _FROM_PARTICLES else name)
    return list(dict.fromkeys(stems))
