"""What a folder says of its own run: result.json, or its like for a folder of release 0.1."""

from typing import Any

from hydrodask.errors import InputError
from hydrodask.model.model import Model
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.config import read_config
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.provenance import RESULT, Input
from hydrodask.regression.candidates import CANDIDATES_FORMAT, CANDIDATES_VERSION
from hydrodask.storage import files
from hydrodask.storage.stores import open_store, store_kind
from hydrodask.validation.results import Validation

_KEYS = {"command", "inputs", "settings", "versions", "grade", "verdict", "warnings"}


def is_result(path: files.PathLike) -> bool:
    if store_kind(path) or files.is_file(path):
        return False
    return bool({names.RESULT, names.CONFIG, names.CANDIDATES} & set(files.entries(path)))


def read_record(folder: Folder) -> dict[str, Any]:
    if files.exists(folder / names.RESULT):
        record = files.read_json(folder / names.RESULT, **RESULT)
        if lacking := sorted(_KEYS - record.keys()):
            raise InputError(f"{folder / names.RESULT} lacks {lacking[0]!r}. Repeat the run.")
        return record
    if not is_result(folder.path):
        raise InputError(
            f"{folder.path} holds no result. Name a folder that learn or fit has written."
        )
    config = read_config(folder / names.CONFIG) if files.exists(folder / names.CONFIG) else None
    # Only the first release wrote neither checksums nor a result.json.
    if config is None or config.inputs or not files.exists(folder / names.CANDIDATES):
        raise InputError(
            f"The run in {folder.path} has not finished. Run the same command again; it goes on "
            "from where it stopped."
        )
    candidates = files.read_json(
        folder / names.CANDIDATES, format=CANDIDATES_FORMAT, version=CANDIDATES_VERSION
    )
    validation, made = _validation(folder), {}
    if store_kind(folder.store("fields", 0)):
        made = open_store(folder.store("fields", 0)).attrs.get("provenance", {})
    return RESULT | {
        "command": "learn",
        "created": made.get("created"),
        "inputs": [Input(source, source).to_json() for source in config.sources],
        "settings": files.plain(config.settings),
        "versions": {"hydrodask": made.get("hydrodask", "0.1.0")},
        "grade": validation.grade if validation else None,
        "verdict": validation.verdict if validation else "Not validated.",
        "warnings": [*candidates.get("warnings", ()), *(validation.warnings if validation else ())],
        "notes": candidates.get("notes", []),
    }


def chosen_model(folder: Folder) -> Model | None:
    """The model that the run chose, whatever its grade, or else the preferred candidates."""
    if (validation := _validation(folder)) and validation.closest:
        return validation.closest
    if not files.exists(folder / names.CANDIDATES):
        return None
    saved = files.read_json(
        folder / names.CANDIDATES, format=CANDIDATES_FORMAT, version=CANDIDATES_VERSION
    )
    listed = saved["equations"].items()
    preferred = {name: one["terms"] for name, each in listed for one in each if one["preferred"]}
    if not preferred:
        return None
    kept = ("length_unit", "time_unit", "field_units", "sigma")
    info = {key: saved[key] for key in kept if key in saved}
    return Model(preferred, fields=saved["fields"], dimensions=saved["dimensions"], info=info)


def input_states(folder: Folder, record: dict[str, Any]) -> list[str]:
    """For each input: "unchanged", "changed", "missing", or "unknown" if that cannot be told."""
    states = []
    for each in map(Input.from_json, record["inputs"]):
        place = each.found_from(folder.path)
        if place is None or not (each.sha256 or each.stamp):
            states.append("unknown")
            continue
        try:
            now = Input.of_path(place, folder.path, [each])
            states.append("changed" if now.differs_from(each) else "unchanged")
        except InputError:
            states.append("missing")
    return states


def _validation(folder: Folder) -> Validation | None:
    path = folder / names.VALIDATION[0]
    return Validation.load(path) if files.exists(path) else None
