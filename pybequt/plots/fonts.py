"""Fonts for labels in scripts that Matplotlib's own font lacks."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_Arguments = ParamSpec("_Arguments")


def _has(path: str, character: str) -> bool:
    with contextlib.suppress(OSError, RuntimeError):
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    return False


@functools.cache
def _family_with(character: str) -> str | None:
    fonts = font_manager.fontManager.ttflist
    upright_first = sorted(fonts, key=lambda font: (font.style != "normal", font.name))
    # "Last Resort" has every character, as a box.
    usable = (font for font in upright_first if not font.name.startswith("Last"))
    return next((font.name for font in usable if _has(font.fname, character)), None)


def with_fallback_fonts(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """For a function that draws users' labels. It leaves Matplotlib's settings alone."""

    @functools.wraps(draw)
    def drawn(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Figure:
        figure = draw(*arguments, **keywords)
        for text in figure.findobj(Text):
            if text.get_text().isascii():
                continue
            usual = font_manager.findfont(text.get_fontproperties())
            lacking = [c for c in text.get_text() if c.isprintable() and not _has(usual, c)]
            families = filter(None, map(_family_with, lacking))
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
        return figure

    return drawn
