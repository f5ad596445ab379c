"""`hydrodask track`: a video or image folder into a particle store."""

from pathlib import PurePosixPath
from typing import Annotated

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli import reading_options as reading
from hydrodask.cli.console import say
from hydrodask.cli.decisions import say_decisions
from hydrodask.cli.panels import panel

Overlay = Annotated[
    str | None,
    panel("Tracking")(
        "FILE", "Check picture (.png) or movie (.mp4). Default: a picture beside the store."
    ),
]


def command(
    video: Annotated[
        list[str], typer.Argument(help="A video, a TIFF stack, or a folder or pattern of images.")
    ],
    out: Annotated[str, typer.Option(metavar="STORE", help="The store to write.")],
    method: reading.Method = "link",
    diameter: reading.Diameter = None,
    dark: reading.Dark = None,
    threshold: reading.Threshold = None,
    search_range: reading.SearchRange = None,
    frames: reading.Frames = None,
    remove_drift: reading.RemoveDrift = False,
    overlay: Overlay = None,
    scale: reading.Scale = None,
    fps: reading.Fps = None,
    dt: reading.Dt = None,
    length_unit: reading.LengthUnit = None,
    time_unit: reading.TimeUnit = None,
    box: reading.Box = None,
    boundary: reading.Boundary = None,
    scheduler: cluster.Scheduler = None,
    workers: cluster.Workers = None,
    memory: cluster.Memory = None,
    tls_ca: cluster.TlsCa = None,
    tls_cert: cluster.TlsCert = None,
    tls_key: cluster.TlsKey = None,
) -> None:
    """Track a video or a folder of images into a particle store."""
    from hydrodask.readers.formats import expand
    from hydrodask.readers.video.tracking import track

    paths = [path.absolute() for path in expand(video)]
    store = out.rstrip("/")
    overlay = overlay or store.removesuffix(PurePosixPath(store).suffix) + "-overlay.png"
    with cluster.session(
        scheduler=scheduler,
        workers=workers,
        memory=memory,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        paths=paths[:1],
    ):
        particles = track(
            paths,
            out=out,
            fps=fps,
            dt=dt,
            scale=scale,
            length_unit=length_unit,
            time_unit=time_unit,
            box=box,
            boundary=boundary,
            method=method or "link",
            diameter=diameter,
            dark=dark,
            threshold=threshold,
            search_range=search_range,
            frames=frames,
            remove_drift=remove_drift,
            overlay=overlay,
        )
    say_decisions(particles.attrs)
    sizes = particles.sizes
    say(f"Wrote {sizes['observation']:,} positions in {sizes['time']:,} frames to {out}.")
    say(f"Check the detections in {overlay}.")
