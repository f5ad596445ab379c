"""The page in a real browser."""

import shutil

import pytest

import hydrodask as hd
from tests.support import missing

pytestmark = pytest.mark.slow

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
FILE = "<img src=absent.png onerror=alert(1)> & $x^$.csv"
COLUMN = "<script>alert(2)</script>"
UNIT = r"</style><u>$\m$"


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """A report on a file whose names look like markup, and all that opening it set off."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        missing("chromium is not on PATH")
    folder = tmp_path_factory.mktemp("browser")
    particles = hd.agents.active(particles=1500, side=20, pattern=10, duration=8).compute()
    table = particles[["id", "x", "y", "theta"]].to_dataframe().rename(columns={"theta": COLUMN})
    table["time"] = particles["time"].to_numpy().repeat(particles["count"].to_numpy())
    table.to_csv(folder / FILE, index=False)
    result = hd.learn(
        folder / FILE,
        out=folder / "run",
        columns={"theta": COLUMN},
        length_unit=UNIT,
        box=[0, 20, 0, 20],
        boundary="periodic",
        sigma=2,
        validate=False,
    )
    events = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page()
        page.on("request", lambda request: events.append(request.url))
        # What the page's own policy blocks is never requested, but is complained of.
        page.on("console", lambda message: events.append(message.text))
        page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
        page.goto(f"file://{result.report}")
        yield page, [event for event in events if not event.startswith("data:")]
        browser.close()


def test_nothing_but_the_file_is_requested(opened):
    page, events = opened
    assert events == [page.url]


def test_every_image_decodes(opened):
    script = "Promise.all([...document.images].map(i => i.decode().then(() => i.naturalWidth)))"
    widths = opened[0].evaluate(script)
    assert len(widths) >= 10
    assert min(widths) > 300


def test_names_stay_text(opened):
    page, _ = opened
    assert FILE in page.title()
    assert FILE in page.inner_text("header")
    assert COLUMN in page.inner_text("#data")
    assert UNIT in page.inner_text("#equations")
    assert page.locator("script, u, [onerror]").count() == 0


def test_the_page_fits_a_phone(opened):
    page, _ = opened
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
