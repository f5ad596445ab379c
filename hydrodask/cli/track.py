"""`hydrodask track`: a video or image folder into a particle store."""

from pathlib import PurePosixPath
from typing import Annotated

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli import reading_options as reading
from hydrodask.cli.console import say, say_notes
from hydrodask.cli.panels import panel

_option = panel("Tracking")

Method = Annotated[
    str,
    _option(
        "link|flow",
        "link (default): locate particles and link them into tracks. flow: follow image "
        "features, for animals and for crowds too dense to link.",
    ),
]
Diameter = Annotated[float | None, _option("PIXELS", "Size of a particle. Default: measured.")]
Dark = Annotated[
    bool | None, _option(None, "Shade of the particles. Default: measured.", "--dark/--bright")
]
Threshold = Annotated[
    float | None,
    _option("BRIGHTNESS", "Least summed brightness of a particle. Default: measured."),
]
SearchRange = Annotated[
    float | None,
    _option("PIXELS", "Farthest link from the expected place. Default: measured."),
]
Overlay = Annotated[
    str | None,
    _option("FILE.png", "Picture of the detections. Default: beside the store."),
]


def command(
    video: Annotated[
        list[str], typer.Argument(help="A video, a TIFF stack, or a folder or pattern of images.")
    ],
    out: Annotated[str, typer.Option(metavar="STORE", help="The store to write.")],
    method: Method = "link",
    diameter: Diameter = None,
    dark: Dark = None,
    threshold: Threshold = None,
    search_range: SearchRange = None,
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
    from hydrodask.readers.video.tracking import find_paths, track

    paths = find_paths(video)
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
            method=method,
            diameter=diameter,
            dark=dark,
            threshold=threshold,
            search_range=search_range,
            overlay=overlay,
        )
    say_notes(particles.attrs)
    sizes = particles.sizes
    say(f"Wrote {sizes['observation']:,} positions in {sizes['time']:,} frames to {out}.")
    say(f"Check the detections in {overlay}.")
