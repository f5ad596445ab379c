"""Writing a store so that a failure at any moment loses nothing.

A store under way is marked incomplete and lists no arrays, so no reader sees its gaps. If a
complete store is in its place, it grows beside that one and replaces it only when whole.
"""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from hydrodask import __version__
from hydrodask.errors import AccessError, InputError, RunError
from hydrodask.storage import deleting, files
from hydrodask.storage.arrays import METADATA, ArraySpec, lookalike_names
from hydrodask.storage.header import BOOKKEEPING, Header, check_token, has_token, read_header
from hydrodask.storage.locking import lock_store


@dataclass(frozen=True)
class Draft:
    """A store under way, small enough to send to workers. A `resumed` one holds earlier chunks."""

    path: str
    kind: str
    token: str
    resumed: bool = False

    def check_names(self, names: Iterable[str]) -> None:
        """Refuse two arrays that this disk would keep in one folder."""
        for first, second in lookalike_names(names):
            probe = files.OWN_PREFIX + uuid.uuid4().hex
            files.write_bytes(files.join(self.path, first, probe), b"", durable=False)
            shared = files.exists(files.join(self.path, second, probe))
            deleting.delete_temporary(files.join(self.path, first, probe))
            deleting.delete_if_empty(files.join(self.path, first))
            if shared:
                raise InputError(
                    f"The disk of {self.path} ignores case, so it cannot hold both {first!r} and "
                    f"{second!r}. Rename one of them with --columns."
                )

    def write_chunks(self, index: int, blocks: Iterable[tuple[ArraySpec, np.ndarray]]) -> None:
        """Write chunk `index` of each array, unless another run has taken the store over."""
        check_token(self.path, self.token)
        written = []
        for spec, values in blocks:
            if self.resumed and spec.holds_chunk(self.path, index, values):
                continue
            spec.write_chunk(self.path, index, values)
            written.append(f"{spec.name}/{spec.chunk_name(index)}")
        if not has_token(self.path, self.token):
            # The other run may now find a gap, which it reports. It must not find our numbers.
            with suppress(RunError):
                deleting.delete_arrays(self.path, written)
            check_token(self.path, self.token)

    def write_whole(
        self, name: str, dims: Sequence[str], values: np.ndarray, attrs: Mapping[str, Any]
    ) -> ArraySpec:
        """Write a small array as one chunk."""
        if values.dtype.kind in "USOT":
            values = np.frompyfunc(str, 1, 1)(values.astype(object))
        spec = ArraySpec(name, tuple(dims), values.shape, values.dtype, len(values), attrs)
        self.write_chunks(0, [(spec, values)])
        return spec

    def missing_chunks(self, specs: Iterable[ArraySpec]) -> list[int]:
        missing: set[int] = set()
        for spec in specs:
            present = set(files.entries(files.join(self.path, spec.name)))
            missing.update(i for i in range(spec.chunk_count) if spec.chunk_name(i) not in present)
        return sorted(missing)

    def drop_torn_chunks(self, specs: Iterable[ArraySpec]) -> None:
        """A power cut can leave a chunk's name on a disk without its content."""
        if self.resumed and not files.is_remote(self.path):
            for spec in specs:
                present = set(range(spec.chunk_count)) - set(self.missing_chunks([spec]))
                torn = [index for index in present if not spec.is_whole(self.path, index)]
                deleting.delete_arrays(
                    self.path, (f"{spec.name}/{spec.chunk_name(i)}" for i in torn)
                )

    def finish(
        self, specs: Sequence[ArraySpec], attrs: Mapping[str, Any], coordinates: Sequence[str]
    ) -> None:
        check_token(self.path, self.token)
        if self.missing_chunks(specs):
            raise RunError(
                f"Chunks that were written to {self.path} are not there. Keep it on storage that "
                "all workers share, let one run at a time write there, and run again."
            )
        if self.resumed:
            # The run that was cut short may have got further, if its stream was a random one.
            wanted = {f"{s.name}/{s.chunk_name(i)}" for s in specs for i in range(s.chunk_count)}
            deleting.delete_arrays(self.path, set(files.walk(self.path)) - wanted)
        for spec in specs:
            deleting.delete_drafts(files.join(self.path, spec.name))
            files.write_json(files.join(self.path, spec.name, METADATA), spec.to_json())
        deleting.delete_drafts(self.path)
        made = {"hydrodask": __version__, "created": datetime.now(UTC).isoformat("T", "seconds")}
        attrs = {key: value for key, value in attrs.items() if key not in BOOKKEEPING}
        attrs["provenance"] = {**attrs.get("provenance", {}), **made}
        arrays = {spec.name: spec for spec in specs}
        Header(self.kind, self.token, True, attrs, arrays, tuple(coordinates)).write(self.path)


class ChunkStream:
    """Cuts rows that arrive in pieces of any length into the regular chunks of one array."""

    def __init__(self, draft: Draft, spec: ArraySpec) -> None:
        self._draft, self._spec = draft, spec
        self._buffer = np.empty((spec.chunk, *spec.shape[1:]), spec.dtype)
        self._length = 0

    def extend(self, values: np.ndarray) -> None:
        chunk = self._spec.chunk
        while len(values):
            index, filled = divmod(self._length, chunk)
            piece, values = values[: chunk - filled], values[chunk - filled :]
            self._buffer[filled : filled + len(piece)] = piece
            self._length += len(piece)
            if filled + len(piece) == chunk:
                self._draft.write_chunks(index, [(self._spec, self._buffer)])

    def close(self) -> ArraySpec:
        """Write what is left. An array shorter than a chunk is stored without padding."""
        index, filled = divmod(self._length, self._spec.chunk)
        shape = (self._length, *self._spec.shape[1:])
        spec = replace(self._spec, shape=shape, chunk=min(self._spec.chunk, self._length))
        if filled:
            self._draft.write_chunks(index, [(spec, self._buffer[:filled])])
        return spec


def check_output(path: files.PathLike, kind: str | None = None) -> None:
    """Refuse an output that holds anything but a store of ours, of this kind if one is given."""
    location = files.locate(path)
    header = read_header(location)
    names = set(files.entries(location))
    if header is None or not header.native:
        held = files.is_file(location) or any(files.holds(location, name) for name in names)
        found = "something that hydrodask did not write" if held else ""
    elif kind not in (None, header.kind):
        found = f"a store of {header.kind}"
    else:
        unlisted = sorted(names - {METADATA, *header.arrays}) if header.complete else []
        extra = [name for name in unlisted if files.holds(location, name)]
        extra += deleting.strangers_in_store(location)
        found = f"{extra[0]!r} besides a store" if extra else ""
    if found:
        raise InputError(
            f"{path} already holds {found}, and will not be overwritten. Choose another --out, "
            "or delete it yourself."
        )


@contextmanager
def drafting(
    path: files.PathLike,
    kind: str,
    *,
    plan: str | None = None,
    before_replacing: Callable[[], None] | None = None,
) -> Iterator[Draft]:
    """Start a store, or resume the unfinished one that has the same `plan`.

    The body must call `Draft.finish`. Without a plan nothing can be resumed, so a failure
    removes what was written.
    """
    check_output(path, kind)
    target = files.locate(path)
    beside = files.sibling(target, "next")
    with lock_store(target):
        _recover(target, beside)
        current = read_header(target)
        place = beside if current and current.complete else target
        earlier, new = read_header(place), not files.exists(place)
        if current and files.is_remote(target):
            deleting.check_can_delete(target)
        if plan and earlier and earlier.attrs.get("plan") == plan:
            draft = Draft(place, kind, earlier.token, resumed=True)
        else:
            draft = Draft(place, kind, uuid.uuid4().hex)
            _empty(draft)
            Header(kind, draft.token, False, {"plan": plan}).write(place)
        try:
            yield draft
        except BaseException as error:
            wrong_input = isinstance(error, InputError) and not isinstance(error, AccessError)
            with suppress(InputError, RunError):
                if plan is None or wrong_input or files.entries(place) == [METADATA]:
                    _discard(draft, with_folder=new or place == beside)
            raise
        if place == beside:
            if before_replacing:
                before_replacing()
            _promote(beside, target)


def update_attrs(path: files.PathLike, attrs: Mapping[str, Any]) -> None:
    """Add or replace attributes of a complete store, such as its notes, in one step."""
    location = files.locate(path)
    with lock_store(location):
        header = read_header(location)
        if header is None or not (header.native and header.complete):
            raise InputError(f"{path} is not a complete hydrodask store.")
        replace(header, attrs={**header.attrs, **attrs}).write(location)


def _empty(draft: Draft) -> None:
    """Claim the place, with no plan to resume from, before anything in it is deleted."""
    if set(files.entries(draft.path)) - {METADATA}:
        Header(draft.kind, draft.token, False, {}).write(draft.path)
        deleting.delete_arrays(draft.path)
        # A chunk that stayed would pass for one of the new store.
        if left := [name for name in files.walk(draft.path) if _is_visible_content(name)]:
            raise RunError(
                f"{files.join(draft.path, left[0])} is in the way, and could not be deleted. "
                "Delete it yourself, or choose another --out."
            )


def _is_visible_content(name: str) -> bool:
    return name != METADATA and not files.is_hidden(name)


def _discard(draft: Draft, *, with_folder: bool) -> None:
    if has_token(draft.path, draft.token):
        deleting.delete_store(draft.path)
        if with_folder:
            deleting.delete_if_empty(draft.path)


def _recover(target: str, beside: str) -> None:
    """Finish a replacement that a crash cut short."""
    deleting.delete_temporary(files.sibling(target, "old"))
    waiting = read_header(beside)
    if waiting and waiting.complete:
        _promote(beside, target)
    elif waiting is None:
        deleting.delete_temporary(beside)


def _promote(beside: str, target: str) -> None:
    header = read_header(beside)
    assert header is not None
    # Checked again, since the user may have put something there while the new store grew.
    check_output(target, header.kind)
    if not files.is_remote(target):
        old = files.sibling(target, "old")
        if read_header(target):
            deleting.move_store(target, old)
        deleting.delete_if_empty(target)
        deleting.move_store(beside, target)
        deleting.delete_temporary(old)
        return
    # Object stores cannot rename. The new store stays whole until its copy is.
    claim = Draft(target, header.kind, uuid.uuid4().hex)
    Header(claim.kind, claim.token, False, {}).write(target)
    _empty(claim)
    for name in filter(_is_visible_content, files.walk(beside)):
        files.copy_remote(files.join(beside, name), files.join(target, name))
    check_token(beside, header.token)
    header.write(target)
    # Marked unfinished first, so that a half-deleted store is never promoted again.
    Header(header.kind, header.token, False, {}).write(beside)
    deleting.delete_temporary(beside)
