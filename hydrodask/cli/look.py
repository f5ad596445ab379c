"""`hydrodask look`: a picture of what was read, in seconds."""

from typing import Annotated, Any

import typer

from hydrodask.cli.console import say, say_notes
from hydrodask.cli.setting_options import with_settings
from hydrodask.pipeline.settings import Reading, checked


@with_settings([*Reading.__annotations__, "sigma", "arena"], on_cluster=False)
def command(
    source: Annotated[str, typer.Argument(help="A file, a folder, a video or a store.")],
    out: Annotated[str, typer.Option(metavar="FILE.png", help="The picture.")] = "look.png",
    *,
    given: dict[str, Any],
) -> None:
    """Draw a frame, the tracks and the outline, and say what to expect of such data."""
    from hydrodask.pipeline.looking import look

    found = look(source, out, checked(given))
    say(source, style="bold")
    for name, text in found.facts.items():
        say(f"  {name:<10} {text}")
    say_notes({"notes": found.notes, "warnings": found.warnings})
    say("\nWhat to expect", style="bold")
    for sentence in found.expect:
        say(f"  {sentence}")
    say(f"\nPicture: {out}")
