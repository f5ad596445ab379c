"""The recordings of a study as stored fields. One that cannot be read does not stop the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from hydrodask.errors import AccessError, InputError
from hydrodask.estimates.estimate import Question
from hydrodask.estimates.frames import GridFrames
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.preparing import prepare_run, source_kinds
from hydrodask.pipeline.settings import Settings
from hydrodask.pipeline.signals import without_their_equations
from hydrodask.pipeline.stages import store_run
from hydrodask.pipeline.studies.table import StudyRow, StudyTable
from hydrodask.regression.discovery import shared_traits
from hydrodask.storage.fields import as_field_store
from hydrodask.storage.layout import field_ranks
from hydrodask.storage.particles import ParticleStore, as_particle_store


@dataclass(frozen=True)
class Replicate:
    row: StudyRow
    frames: GridFrames
    particles: ParticleStore | None


def open_recordings(
    table: StudyTable, settings: Settings, folder: Folder
) -> tuple[list[Replicate], list[str]]:
    """The recordings that can be used, and a warning for each that cannot."""
    recordings: list[Replicate] = []
    warnings: list[str] = []
    shared, first = settings.copy(), None
    for row in table.rows:
        run = row.number - 1
        try:
            [kind] = source_kinds([row.source], settings)
            own = shared if kind == "particles" else settings
            tracks, fields = prepare_run(
                row.source, kind, own, partial(folder.store, run=run), first
            )
            stored = store_run(fields, folder, run, grained=tracks is not None)
        except AccessError:
            raise
        except InputError as error:
            warnings.append(f"{row.label} is left out. {error}")
            continue
        if first is None:
            first = stored
        else:
            _check_alike(row, stored, recordings[0].row, first)
        if kind == "particles":
            # Coefficients depend on σ, so a change of σ would pass for a trend.
            shared["sigma"] = stored.attrs["sigma"]
        particles = None if tracks is None else as_particle_store(tracks)
        recordings.append(Replicate(row, GridFrames(as_field_store(stored)), particles))
    if len({each.row.condition for each in recordings}) < 2:
        raise InputError(f"Fewer than two conditions can be read. {' '.join(warnings[:3])}")
    return recordings, warnings


def question_of(
    recordings: Sequence[Replicate], settings: Any, deadline: float = float("inf")
) -> Question:
    particles = tuple(each.particles for each in recordings if each.particles)
    frames = tuple(each.frames for each in recordings)
    settings = without_their_equations(settings, frames[0].ranks)
    return Question(frames, particles if len(particles) == len(frames) else (), settings, deadline)


def _check_alike(row: StudyRow, fields: xr.Dataset, first_row: StudyRow, first: xr.Dataset) -> None:
    def traits(dataset: xr.Dataset) -> dict[str, Any]:
        units = {
            f"unit of {name}": each.attrs.get("units") or None for name, each in dataset.items()
        }
        return shared_traits(dataset) | {
            n: u for n, u in units.items() if n[8:] in field_ranks(dataset)
        }

    expected = traits(first)
    for name, value in traits(fields).items():
        if value != expected.get(name):
            raise InputError(
                f"{row.label} has {value or 'none'} as its {name}, but {first_row.label} has "
                f"{expected.get(name) or 'none'}. Their coefficients could not be compared. "
                "Convert one of them, or take it out of the table."
            )
