"""The seam between the `plot` methods and the figures, which lie in a layer above them.

A model or a verdict asks for its figure by name. The package's root says who draws.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_find: Callable[[str], Callable[..., "Figure"]]


def draw_with(find: Callable[[str], Callable[..., "Figure"]]) -> None:
    """`find` gives the function that draws the figure of a name."""
    global _find
    _find = find


def draw(name: str, /, *subjects: Any, **options: Any) -> "Figure":
    return _find(name)(*subjects, **options)
