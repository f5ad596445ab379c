"""The root document of a store. Replacing this one file is what makes a store complete."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hydrodask.errors import InputError, RunError
from hydrodask.storage import files
from hydrodask.storage.arrays import METADATA, ArraySpec, lookalike_names
from hydrodask.storage.layout import FIELDS_FORMAT, PARTICLES_FORMAT, STORE_VERSION

FORMATS = {"particles": PARTICLES_FORMAT, "fields": FIELDS_FORMAT}
BOOKKEEPING = ("complete", "token", "coordinates")


@dataclass(frozen=True)
class Header:
    """`token` is drawn anew for each writing of a store, so readers notice a replacement.

    `native` is false for a copy that another program saved with our attributes.
    """

    kind: str
    token: str
    complete: bool
    attrs: Mapping[str, Any]
    arrays: Mapping[str, ArraySpec] = field(default_factory=dict)
    coordinates: tuple[str, ...] = ()
    native: bool = True

    def write(self, path: str) -> None:
        attrs = {"format": FORMATS[self.kind], "version": STORE_VERSION}
        attrs = {**attrs, **self.attrs, **attrs, "complete": self.complete, "token": self.token}
        if self.coordinates:
            attrs["coordinates"] = " ".join(self.coordinates)
        members = {name: spec.to_json() for name, spec in self.arrays.items()}
        document = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": attrs,
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": members,
            },
        }
        files.write_json(files.join(path, METADATA), document)


def read_header(path: str) -> Header | None:
    """The header of the store at `path`, or None if there is no store of ours."""
    content = files.read_if_present(files.join(path, METADATA))
    if content is None:
        # A copy in version 2 of Zarr lists no arrays here, and so is left to xarray.
        if (attributes := files.read_if_present(files.join(path, ".zattrs"))) is None:
            return None
        content = b'{"attributes": %s}' % attributes
    try:
        document = json.loads(content)
        attrs = dict(document["attributes"])
        kind = next(kind for kind, name in FORMATS.items() if name == attrs["format"])
        members = dict((document.get("consolidated_metadata") or {}).get("metadata", {}))
    except (LookupError, StopIteration, TypeError, ValueError, AttributeError):
        return None
    files.check_version(path, FORMATS[kind], attrs.get("version"), STORE_VERSION)
    specs = {name: ArraySpec.from_json(name, member) for name, member in members.items()}
    arrays = {name: spec for name, spec in specs.items() if spec}
    complete = bool(attrs.get("complete", True))
    return Header(
        kind,
        str(attrs.get("token", "")),
        complete,
        {key: value for key, value in attrs.items() if key not in BOOKKEEPING},
        arrays,
        tuple(str(attrs.get("coordinates", "")).split()),
        native="token" in attrs and (not complete or 0 < len(arrays) == len(specs)),
    )


def with_own_metadata(path: str, header: Header) -> Header:
    """The header with each array as its own metadata describe it.

    zarr leaves the header's copy as it was when it resizes, rewrites or adds an array.
    """
    if not header.native:
        return header
    listed = files.entries(path)
    for first, second in lookalike_names(header.arrays):
        if not {first, second} <= set(listed):
            raise InputError(
                f"{path} holds both {first!r} and {second!r}, which a disk that ignores case has "
                "made one. Import the source again, and rename one of them with --columns."
            )
    arrays = dict(header.arrays)
    lengths: dict[str, tuple[str, int]] = {}
    for name in listed:
        content = files.read_if_present(files.join(path, name, METADATA))
        if content is None:
            continue
        try:
            spec = ArraySpec.from_json(name, json.loads(content))
        except ValueError:
            continue
        if spec is None:
            return replace(header, native=False)
        arrays[name] = spec
    for spec in arrays.values():
        for dim, length in zip(spec.dims, spec.shape, strict=False):
            other, expected = lengths.setdefault(dim, (spec.name, length))
            if length != expected:
                raise InputError(
                    f"In {path}, {spec.name} has {length} entries along {dim}, but {other} has "
                    f"{expected}. Give all its arrays the same length, or restore it from a copy."
                )
    return replace(header, arrays=arrays)


def require_header(path: str, kind: str | None = None) -> Header:
    """The header of a complete store, or an error that says what is there instead."""
    header = read_header(path)
    if header is None:
        if not files.exists(path):
            raise InputError(f"{path}: no such store. Check the path.")
        if files.exists(inner := files.join(path, "fields.zarr")):
            raise InputError(f"{path} is a folder of results. Name a store in it, such as {inner}.")
        raise InputError(
            f"{path} is not a hydrodask store, or its {METADATA} is damaged. "
            "Make a store from your data with: hydrodask import SOURCE --out STORE"
        )
    if kind not in (None, header.kind):
        raise InputError(f"{path} holds {header.kind}, but {kind} are needed.")
    if not header.complete:
        raise InputError(
            f"{path} is incomplete: the run that writes it has not finished. If it was stopped, "
            "run the same command again."
        )
    return header


def has_token(path: str, token: str) -> bool:
    """Whether the store is still the one that was opened. Cheap enough for every read."""
    return token.encode() in (files.read_if_present(files.join(path, METADATA)) or b"")


def check_token(path: str, token: str) -> None:
    if not has_token(path, token):
        raise RunError(
            f"{path} was replaced or deleted while in use, or a worker cannot see it. Let one run "
            "at a time write there, keep it on storage that all workers share, and start again."
        )
