"""What must hold on every worker before work starts."""

import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydrodask.errors import InputError
from hydrodask.parallel import active_client
from hydrodask.storage import deleting, files
from hydrodask.storage.scratch import check_on_workers

if TYPE_CHECKING:
    from distributed import Client

_CLIENT, _SCHEDULER = "client", "scheduler"
_SHARE_IT = "Use a shared file system with the same path on every machine, or S3."


def check_workers(
    paths: Iterable[files.PathLike] = (), *, outputs: Iterable[files.PathLike] = ()
) -> None:
    """Raise unless all workers run this hydrodask, see `paths` and can write to `outputs`.

    A path that does not exist yet counts as an output. Without a client there is nothing to check.
    """
    client = active_client()
    if client is None:
        return
    _check_versions(client)
    for path in map(files.locate, paths):
        if files.exists(path):
            check_on_workers(files.exists, path, f"cannot see {path}", _SHARE_IT)
        else:
            _check_shared(path)
    for path in map(files.locate, outputs):
        _check_shared(path)


def _check_versions(client: "Client") -> None:
    # Local, so that it travels whole and runs where the package is missing.
    def installed() -> str | None:
        try:
            return __import__("hydrodask").__version__
        except (ImportError, AttributeError):
            return None

    # Python first, by Dask's own query: another version could not run the function above.
    found: Any = client.get_versions()
    peers = {**found["workers"], _SCHEDULER: found["scheduler"], _CLIENT: found["client"]}
    pythons = {peer: info["host"]["python"].split(".")[:2] for peer, info in peers.items()}
    _require_same("Python", {peer: ".".join(parts) for peer, parts in pythons.items()})
    others = {_SCHEDULER: client.run_on_scheduler(installed), _CLIENT: installed()}
    _require_same("hydrodask", {**client.run(installed, on_error="ignore"), **others})


def _require_same(package: str, versions: Mapping[str, str | None]) -> None:
    for peer, version in versions.items():
        if version != versions[_CLIENT]:
            who = "The scheduler" if peer == _SCHEDULER else f"The worker {peer}"
            state = f"has {package} {version}" if version else f"lacks {package}"
            raise InputError(
                f"{who} {state}, but this program runs {versions[_CLIENT]}. Install the same "
                "version everywhere and restart the cluster."
            )


def _check_shared(output: str) -> None:
    """A folder of the same name on each machine is not enough, so pass a fresh file through it."""
    folder = output
    if not files.is_remote(output):
        folder = str(next(p for p in (Path(output), *Path(output).parents) if p.is_dir()))
    probe = files.sibling(files.join(folder, uuid.uuid4().hex), "probe")
    files.write_bytes(files.join(probe, "client"), b"", durable=False)
    try:
        check_on_workers(_answer_probe, probe, f"cannot see or write to {output}", _SHARE_IT)
    finally:
        deleting.delete_temporary(probe)


def _answer_probe(probe: str) -> bool:
    if seen := files.exists(files.join(probe, "client")):
        files.write_bytes(files.join(probe, uuid.uuid4().hex), b"", durable=False)
    return seen
