"""An arena's outline in a picture."""

from typing import TYPE_CHECKING, Any

from hydrodask.geometry.domain import Domain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_outline(axes: "Axes", domain: Domain, **style: Any) -> None:
    """Draw the arena, if there is one, on axes that show x and y. An open edge is dashed."""
    if domain.arena is None:
        return
    style = {"color": "black", "linewidth": 1, **style}
    style.setdefault("linestyle", "--" if domain.rim.is_open else "-")
    for ring in domain.arena.rings:
        axes.plot(*ring.T, scalex=False, scaley=False, **style)
