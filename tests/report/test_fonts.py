import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from hydrodask.report.fonts import families_for


@pytest.mark.filterwarnings("error:Glyph")
def test_a_letter_that_the_usual_font_lacks_is_drawn_from_another():
    # A Japanese letter that one of Matplotlib's own fonts holds, so that any machine has it.
    families = families_for("µm の")
    assert families[:1] == families_for("µm") != families
    figure = Figure((1, 1))
    figure.text(0, 0, "µm の", family=families)
    FigureCanvasAgg(figure).draw()
