"""A particle's law as it stands in a model's `info`."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

from hydrodask.estimates.estimate import Unsuited
from hydrodask.model.model import Model
from hydrodask.regression.forms.tracks.closure import Balance
from hydrodask.regression.forms.tracks.effects import Channel, Effect
from hydrodask.regression.forms.tracks.tally import error
from hydrodask.regression.forms.tracks.tracks import Record

KEY = "particle_law"


def to_json(record: Record, balances: Sequence[Balance]) -> dict[str, Any]:
    effects = [
        {
            "channel": kind,
            "species": balance.species,
            **{key: _plain(value) for key, value in asdict(effect).items() if value},
            "coefficient": float(draws[0]),
            "stderr": float(error(draws)),
        }
        for balance in balances
        for kind, rates in balance.law.items()
        for effect, draws in rates.items()
    ]
    return {"state": record.state, "stride": record.stride, "effects": effects}


def from_models(
    models: Sequence[Model], record: Record
) -> tuple[Record, dict[Channel, list[Effect]]]:
    """How the tracks were read for these models, and all their effects together."""
    if not all(KEY in model.info for model in models):
        raise Unsuited("The model does not come from single tracks. Use --form increments.")
    laws = [model.info[KEY] for model in models]
    states = {law["state"] for law in laws} - {"none"}
    if len(states) > 1 or (states - {"velocity"} and not record.orientation):
        raise Unsuited("These tracks and models do not all have orientations. Learn them apart.")
    record = replace(record, state=states.pop() if states else "none", stride=laws[0]["stride"])
    effects: dict[Channel, dict[Effect, None]] = {}
    names = {each.name for each in fields(Effect)} - {"width", "centre"}
    for entry in (entry for law in laws for entry in law["effects"]):
        effect = Effect(
            **{key: entry[key] for key in names & set(entry)}, centre=tuple(entry.get("centre", ()))
        )
        if max(entry["species"], effect.source) >= len(record.species):
            raise Unsuited("The model has more species than these tracks. Learn them apart.")
        if entry["channel"] != "axis" or record.state == "director":
            effects.setdefault(Channel(entry["channel"], entry["species"]), {})[effect] = None
    return record, {channel: list(each) for channel, each in effects.items()}


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value
