"""Fonts for users' names and units, in scripts that Matplotlib's own font lacks."""

from contextlib import suppress

from matplotlib import font_manager

_USUAL = "DejaVu Sans"


def families_for(text: str) -> list[str]:
    """The usual font, then as many installed ones as the letters of `text` need."""
    families, missing = [_USUAL], _lacking(font_manager.findfont(_USUAL), set(text))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # "Last Resort" has a box for every letter.
        if missing and font.style == "normal" and not font.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                if (left := _lacking(font.fname, missing)) != missing:
                    families, missing = [*families, font.name], left
    return families


def _lacking(path: str, letters: set[str]) -> set[str]:
    font = font_manager.get_font(path)
    return {each for each in letters if each.isprintable() and not font.get_char_index(ord(each))}
