"""`hydrodask info`: what a store or the folder of a result holds."""

import json
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import typer

from hydrodask.cli.console import say, say_notes

_RANKS = ("scalar", "vector", "tensor")


def command(
    store: Annotated[str, typer.Argument(help="A store, or the folder of a result.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what a store holds, or what a result was made from."""
    from hydrodask.storage.stores import describe, store_kind

    if not store_kind(store) and _show_result(store, as_json):
        return
    summary = describe(store)
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    say(f"{store}: {summary['kind']} in {summary['dimensions']}D", style="bold")
    for label, text in _rows(summary):
        say(f"  {label:<13}{text}")
    say_notes(summary)


def _show_result(path: str, as_json: bool) -> bool:
    """Whether the path holds a result."""
    from hydrodask.pipeline.folder import Folder
    from hydrodask.pipeline.record import chosen_model, input_states, is_result, read_record
    from hydrodask.storage.files import locate

    if not is_result(path):
        return False
    folder = Folder(locate(path))
    record = read_record(folder)
    for each, state in zip(record["inputs"], input_states(folder, record), strict=True):
        each["now"] = state
    if as_json:
        print(json.dumps({"kind": "result", **record}, indent=2))
        return True
    say(f"{path}: the result of {record['command']}", style="bold")
    for label, text in _result_rows(record):
        say(f"  {label:<13}{text}")
    if record["grade"] != "none" and (model := chosen_model(folder)):
        say(f"\n{model}\n", style="bold")
    changed = [each["name"] for each in record["inputs"] if each["now"] == "changed"]
    warnings = [f"The input {name} has changed since this run." for name in changed]
    say_notes({"warnings": [*warnings, *record["warnings"]]})
    return True


def _result_rows(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "grade", record["grade"] or "not validated"
    yield "verdict", record["verdict"]
    for each in record["inputs"]:
        state = "" if each["now"] == "unknown" else f" ({each['now']})"
        yield "input", each["name"] + state
        yield "", f"sha256 {each['sha256']}" if "sha256" in each else "no checksum was taken"
    if equations := record.get("equations"):
        text = equations["model"]
        yield (
            "equations",
            "a model, kept in config.toml" if text[0] == "{" else text.replace("\n", "; "),
        )
    settings = (f"{name} = {value}" for name, value in record["settings"].items())
    yield "settings", "; ".join(settings) or "the defaults"
    yield "versions", ", ".join(f"{name} {each}" for name, each in record["versions"].items())
    yield "written", record.get("created") or "unknown"
    if record.get("repeat"):
        yield "command", record["repeat"]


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
