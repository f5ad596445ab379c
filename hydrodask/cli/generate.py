"""`hydrodask generate`: simulate particles into a store."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated, Any

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli.console import progress_bars, say
from hydrodask.cli.panels import panel
from hydrodask.errors import InputError


class ParticleModel(StrEnum):
    CHIRAL = "chiral"
    ROLLERS = "rollers"
    ACTIVE = "active"


_rollers, _both, _active = map(
    panel, ("Rollers", "Chiral and active particles", "Active particles")
)


def command(
    model: Annotated[
        ParticleModel,
        typer.Argument(
            help="chiral: the paper's vortices. rollers: a flock in a channel. "
            "active: particles with the parameters you give, in 1 to 3 dimensions."
        ),
    ],
    out: Annotated[str, typer.Option(help="The store to write; with --seeds, a folder of them.")],
    seed: Annotated[int, typer.Option(help="The random seed, or the first of --seeds.")] = 0,
    seeds: Annotated[int | None, typer.Option(help="Run this many seeds in parallel.")] = None,
    particles: Annotated[int | None, typer.Option(help="The number of particles.")] = None,
    duration: Annotated[float | None, typer.Option(help="The simulated time.")] = None,
    video: Annotated[str | None, _rollers(None, "Also film them into this .mp4.")] = None,
    alignment: Annotated[
        str | None,
        _both(None, "Strength; for active species also AA,AB,BA,BB."),
    ] = None,
    rotational_diffusion: Annotated[float | None, _both(None, "D_r, in rad² per time.")] = None,
    dimensions: Annotated[int | None, _active(None, "1, 2 or 3.")] = None,
    side: Annotated[float | None, _active(None, "The edge of the periodic box.")] = None,
    speed: Annotated[str | None, _active(None, "One speed, or one per species: 0.5,2.")] = None,
    rotation: Annotated[str | None, _active(None, "One rotation rate, or one per species.")] = None,
    nematic: Annotated[bool | None, _active(None, "Align axes instead of headings.")] = None,
    reversal: Annotated[float | None, _active(None, "The rate of turning about.")] = None,
    growth: Annotated[float | None, _active(None, "The rate of division.")] = None,
    pattern: Annotated[
        float | None, _active(None, "Start patterned, down to this wavelength.")
    ] = None,
    interval: Annotated[float | None, _active(None, "The time between frames.")] = None,
    time_step: Annotated[float | None, _active(None, "The longest integration step.")] = None,
    scheduler: cluster.Scheduler = None,
    workers: cluster.Workers = None,
    memory: cluster.Memory = None,
    tls_ca: cluster.TlsCa = None,
    tls_cert: cluster.TlsCert = None,
    tls_key: cluster.TlsKey = None,
) -> None:
    """Simulate a particle model, as synthetic data to learn from."""
    from hydrodask import agents

    generator = getattr(agents, model.value)
    options = _accepted(
        generator,
        particles=particles,
        duration=duration,
        alignment=_numbers("--alignment", alignment),
        rotational_diffusion=rotational_diffusion,
        dimensions=dimensions,
        side=side,
        speed=_numbers("--speed", speed),
        rotation=_numbers("--rotation", rotation),
        nematic=nematic,
        reversal=reversal,
        growth=growth,
        pattern=pattern,
        interval=interval,
        time_step=time_step,
    )
    where: dict[str, Any] = {
        "scheduler": scheduler,
        "workers": workers,
        "memory": memory,
        "tls_ca": tls_ca,
        "tls_cert": tls_cert,
        "tls_key": tls_key,
    }
    if video is not None and (model != ParticleModel.ROLLERS or seeds is not None):
        raise InputError(
            "--video films one run of rollers. Use 'generate rollers', without --seeds."
        )

    if seeds is not None:
        if seeds < 1:
            raise InputError(f"Give --seeds as a count of 1 or more, not {seeds}.")
        with cluster.session(outputs=[out], **where):
            agents.ensemble(generator, seeds=range(seed, seed + seeds), out=out, **options)
        say(f"{out}: seeds {seed} to {seed + seeds - 1}, each in its own seed-N.zarr.")
        return
    if any(value is not None for value in where.values()):
        raise InputError("One run is one process. To share runs among workers, add --seeds N.")
    with progress_bars():
        run = generator(out=out, seed=seed, **options)
    say(f"{out}: {run.sizes['time']:,} frames, {run.sizes['observation']:,} observations.")
    if video is not None:
        scale = agents.render(run, video, seed=seed)
        say(f"Synthetic video {video}; track it with --scale {scale:g}")


def _accepted(generator: Callable[..., object], **options: object) -> dict[str, object]:
    """The options that were given, all of which the model must take."""
    given = {name: value for name, value in options.items() if value is not None}
    if foreign := sorted(set(given) - set(inspect.signature(generator).parameters)):
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in foreign)
        raise InputError(
            f"The {generator.__name__} model has no {flags}. Leave that out, or generate 'active'."
        )
    return given


def _numbers(flag: str, text: str | None) -> float | list[float] | None:
    if text is None:
        return None
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"Give {flag} as numbers with commas between, not {text!r}.") from None
    return values if len(values) > 1 else values[0]
