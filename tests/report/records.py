"""Small records with known laws, and the text that a reader of a page sees."""

import re
from html.parser import HTMLParser

import numpy as np

from hydrodask.domain import Domain
from hydrodask.report.page import Contents, write_report
from hydrodask.storage.layout import field_dataset

SPEED, DIFFUSIVITY = 0.7, 0.05
LINE = (-1.3, 4.1)


def drifting(time, x, *, rate=False):
    """A solution of u_t = -SPEED u_x + DIFFUSIVITY u_xx, or its rate of change."""
    k = 2 * np.pi / (LINE[1] - LINE[0]) * np.arange(1, 5)[:, None, None]
    growth = -1j * SPEED * k - DIFFUSIVITY * k**2
    waves = np.exp(1j * k * (x + k) + growth * time[:, None]) / k
    return (waves * growth if rate else waves).real.sum(axis=0)


def line_record(frames=80, duration=4.0, **attrs):
    domain, time = Domain((LINE,), ("periodic",)), np.linspace(0, duration, frames)
    x = domain.nodes(0, 32)
    return field_dataset({"u": drifting(time, x)}, time=time, nodes=[x], domain=domain, attrs=attrs)


def grid_record(shape, boundary, **functions):
    """Three frames of fields given as functions of the coordinates."""
    domain = Domain(((-1.3, 4.1), (2.0, 5.0), (0.0, 2.0))[: len(shape)], (boundary,) * len(shape))
    nodes = [domain.nodes(axis, size) for axis, size in enumerate(shape)]
    mesh = np.meshgrid(*nodes, indexing="ij")
    arrays = {name: np.array([function(*mesh)] * 3) for name, function in functions.items()}
    return field_dataset(arrays, time=np.arange(3.0), nodes=nodes, domain=domain)


def report(path, fields, candidates, **options):
    defaults = {"verdict": "The verdict.", "notes": candidates.notes if candidates else []}
    write_report(path, Contents(fields, candidates=candidates, **defaults | options))
    return Page(path)


class Page(HTMLParser):
    """The visible text of a report, whole or by section, and its tags."""

    def __init__(self, path):
        super().__init__()
        self.path, self.tags, self._pieces, self._section, self._hidden = path, [], [], "top", False
        self.feed(path.read_text(encoding="utf-8"))

    def text(self, section=None):
        pieces = (text for where, text in self._pieces if section in (None, where))
        return re.sub(r"\s+", " ", "".join(pieces))

    @property
    def sections(self):
        return list(dict.fromkeys(where for where, _ in self._pieces))

    @property
    def pictures(self):
        return [attrs["alt"] for tag, attrs in self.tags if tag == "img"]

    @property
    def not_numbers(self):
        return re.findall(r"\b(?:nan|inf)\b|\bNone\b(?!:)", self.text().replace("NaN", "nan"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self._hidden = tag == "style"
        if tag == "section":
            self._section = dict(attrs)["id"]
        if tag in ("td", "th", "dt", "dd", "li"):
            self.handle_data(" ")

    def handle_data(self, data):
        if not self._hidden:
            self._pieces.append((self._section, data))
