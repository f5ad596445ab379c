"""The table of what was decided in reading a source."""

from collections.abc import Mapping
from typing import Any

from hydrodask.cli.console import say, say_notes

_ORDER = ("Format", "Columns", "Fields", "Ids", "Units", "Time", "Axes", "Box", "Detection")


def say_decisions(attrs: Mapping[str, Any]) -> None:
    """A row for each decision under its topic, and then the warnings."""
    decisions = attrs.get("provenance", {}).get("decisions", {})
    width = max(map(len, decisions), default=0)
    for topic in dict.fromkeys([*_ORDER, *decisions]):
        for row, text in enumerate(decisions.get(topic, ())):
            say(f"{'' if row else topic:{width}}  {text}")
    say_notes({"warnings": attrs.get("warnings", ())} if decisions else attrs)
