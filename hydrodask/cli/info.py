"""`hydrodask info`: what a store holds."""

import json
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import typer

from hydrodask.cli.console import say, say_notes

_RANKS = ("scalar", "vector", "tensor")


def command(
    store: Annotated[str, typer.Argument(help="A store of particles or fields: a path or URL.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what a store holds."""
    from hydrodask.storage.stores import describe

    summary = describe(store)
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    say(f"{store}: {summary['kind']} in {summary['dimensions']}D", style="bold")
    for label, text in _rows(summary):
        say(f"  {label:<13}{text}")
    say_notes(summary)


def _rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    def with_unit(text: str, key: str) -> str:
        return f"{text} {summary.get(key) or ''}".rstrip()

    time = summary["time"]
    span = with_unit(f"{time['start']:g} to {time['end']:g}", "time_unit")
    yield "frames", f"{summary['frames']:,}"
    yield "time", span if time["step"] is None else f"{span}, typically every {time['step']:g}"
    box = with_unit(" x ".join(f"[{a:g}, {b:g}]" for a, b in summary["box"]), "length_unit")
    yield "box", f"{box} (the extent of the data)" if summary.get("box_source") == "extent" else box
    yield "boundary", ", ".join(summary["boundary"] or ["unknown"])
    if summary["kind"] == "particles":
        count = summary["particles_per_frame"]
        yield "observations", f"{summary['observations']:,}"
        yield "per frame", " to ".join(f"{n:,}" for n in sorted({count["min"], count["max"]}))
        if "tracks" in summary:
            yield "tracks", f"{summary['tracks']:,}"
        yield "columns", ", ".join(summary["variables"])
        if summary.get("species"):
            yield "species", ", ".join(summary["species"])
    else:
        yield "grid", " x ".join(map(str, summary["grid"]))
        yield "fields", ", ".join(f"{n} ({_RANKS[r]})" for n, r in summary["fields"].items())
        if summary.get("sigma"):
            yield "sigma", with_unit(f"{summary['sigma']:g}", "length_unit")
    provenance = summary["provenance"]
    yield "written", f"{provenance.get('created')} by hydrodask {provenance.get('hydrodask')}"
