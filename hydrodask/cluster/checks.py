"""What must hold on every worker before work starts."""

import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from hydrodask.errors import InputError
from hydrodask.parallel import active_client
from hydrodask.storage import files
from hydrodask.storage.scratch import check_on_workers

if TYPE_CHECKING:
    from distributed import Client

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
    # Dask's own query, because code of ours cannot run where the package is missing.
    versions = client.get_versions(packages=["hydrodask"])
    ours = versions["client"]["packages"]
    peers = {f"The worker {address}": found for address, found in versions["workers"].items()}
    for peer, found in {**peers, "The scheduler": versions["scheduler"]}.items():
        packages = found.get("packages")
        if packages is None:  # It died meanwhile.
            continue
        for package, parts in (("hydrodask", None), ("python", 2)):
            here, there = (
                ".".join(str(side.get(package) or "").split(".")[:parts])
                for side in (ours, packages)
            )
            if here != there:
                state = f"has {package} {there}" if there else f"lacks {package}"
                raise InputError(
                    f"{peer} {state}, but this program runs {here}. Install the same version "
                    "everywhere and restart the cluster."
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
        files.remove(probe)


def _answer_probe(probe: str) -> bool:
    if seen := files.exists(files.join(probe, "client")):
        files.write_bytes(files.join(probe, uuid.uuid4().hex), b"", durable=False)
    return seen
