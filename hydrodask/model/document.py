"""A model as the JSON document of its file."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.model.derived import Signal

if TYPE_CHECKING:
    from hydrodask.model.model import Model

MODEL_FORMAT = "hydrodask-model"
MODEL_VERSION = 2

OWN_KEYS = ("format", "version", "dimensions", "fields", "pseudo", "equations")
_PHYSICS = ("orders", "relations", "incompressible", "noise", "derived", "geometry")
# In version 1 these are a user's keys like any other. In version 2 such a key moves under "info".
_TAKEN = (*_PHYSICS, "info")
_VERSION_1_BOUNDARIES = ("periodic", "wall", "open")


def to_document(model: "Model") -> dict[str, Any]:
    """Version 1 if that can hold the model, since its readers would ignore what they lack."""
    geometry = {} if model.geometry is None else model.geometry.to_attrs()
    physics = {
        "orders": model.orders,
        "relations": {field: each.to_json() for field, each in model.relations.items()},
        "incompressible": list(model.incompressible),
        "noise": {field: each.to_json() for field, each in model.noise.items()},
        "derived": {
            name: {"time": list(each.time), "value": list(each.value)}
            if isinstance(each, Signal)
            else each
            for name, each in model.derived.items()
            if name in model.space
        },
        "geometry": geometry,
    }
    physics = {key: value for key, value in physics.items() if value}
    plain_box = set(geometry) <= {"dimensions", "box", "boundary"} and all(
        each in _VERSION_1_BOUNDARIES for each in geometry.get("boundary", ())
    )
    old = plain_box and set(physics) <= {"geometry"} and not model.derived
    pseudo = [spec.name for spec in model.space.fields if spec.pseudo]
    document = {
        "format": MODEL_FORMAT,
        "version": 1 if old else MODEL_VERSION,
        "dimensions": model.space.dimensions,
        "fields": model.space.ranks,
        **({"pseudo": pseudo} if pseudo else {}),
        "equations": {field: each.to_json() for field, each in model.equations.items()},
    }
    if old:
        return document | model.info | geometry
    moved = {key: value for key, value in model.info.items() if key in _TAKEN}
    rest = {key: value for key, value in model.info.items() if key not in _TAKEN}
    return document | physics | rest | ({"info": moved} if moved else {})


def arguments_from(document: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Model` that a document gives."""
    arguments = {key: document.get(key) for key in ("fields", "dimensions")}
    arguments["equations"] = document.get("equations", {})
    if document.get("version", 1) == 1:
        if "version" not in document and (keys := [key for key in _PHYSICS if key in document]):
            warnings.warn(
                f'The model names no version, so its "{keys[0]}" is kept as a remark and changes '
                'nothing. Add "version": 2 to give it its meaning.',
                stacklevel=3,
            )
        return arguments | {"info": document}
    moved = document.get("info", {})
    info = {key: value for key, value in document.items() if key not in _TAKEN}
    info |= moved if isinstance(moved, Mapping) else {"info": moved}
    arguments |= {key: document.get(key) for key in _PHYSICS}
    if (geometry := arguments["geometry"]) is not None:
        if not isinstance(geometry, Mapping) or "box" not in geometry:
            raise InputError(
                f'"geometry" is like {{"box": [[0, 1]], "boundary": "wall"}}, not {geometry!r}.'
            )
        arguments["geometry"] = Domain.from_attrs(geometry)
    return arguments | {"info": info}
