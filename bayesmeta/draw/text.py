"""Users' text in figures: kept literal, measured, wrapped, and given fonts that have its glyphs."""

import textwrap
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from bayesmeta.util.display import rounded

#: Parts of the names of fonts that cover many scripts and suit a sans-serif figure, best first.
_PREFERRED = ("Noto Sans CJK", "Noto Sans", "PingFang", "YaHei", "Arial Unicode", "Sans", "Gothic")
#: What may follow a label in brackets, and is never cut off with it.
UNCONVERGED, OBSERVED = "NOT CONVERGED", "observed effects"


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def width(text: str, size: float, weight: str = "normal") -> float:
    """The width of the longest line, in points."""
    font = font_manager.FontProperties(size=size, weight=weight)
    font.set_family([*font.get_family(), *_fallbacks(text, font)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # drawing will say so
        sizes = [
            text_to_path.get_text_width_height_descent(x, font, False)
            for x in text.split("\n")
            if x
        ]
    return max((line[0] for line in sizes), default=0.0)


def fitted(label: object, room: float, size: float, lines: int = 1) -> str:
    """A label within so many lines of ``room`` points. Its end, often the year, is never cut."""
    whole = " ".join(str(label).split())
    if (needed := width(whole, size)) <= room:
        return whole
    for caveat in (f" ({UNCONVERGED})", f" ({OBSERVED})"):
        if whole.endswith(caveat):
            return f"{fitted(whole.removesuffix(caveat), room, size, lines)}\n{caveat.strip()}"
    letters = max(int(len(whole) * room / needed), 6)
    parts = textwrap.wrap(whole, letters)
    if len(parts) > lines:
        rest, tail = " ".join(parts[lines - 1 :]), letters // 3
        if len(rest) > letters:
            start, end = rest[: letters - tail - 2].rstrip(), rest[-tail:].split(" ", 1)[-1]
            rest = f"{start}… {end}"
        parts = [*parts[: lines - 1], rest]
    return "\n".join(parts)


def paragraph(sentences: Iterable[str], room: float, size: float) -> str:
    """Sentences in as many lines of ``room`` points as they need."""
    lines: list[str] = []
    for word in " ".join(sentences).split():
        if lines and width(f"{lines[-1]} {word}", size) <= room:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return "\n".join(lines)


def formatter(precision: float) -> Callable[[float], str]:
    """Writes a column of numbers with the same decimals, enough to show ``precision``."""
    order = int(np.floor(np.log10(precision))) if 0 < precision < np.inf else -1
    decimals = 2 if 0.03 < precision < 10 else max(1 - order, 0)

    def write(value: float) -> str:
        if not np.isfinite(value):
            return "" if np.isnan(value) else "∞" if value > 0 else "−∞"
        plain = decimals <= 5 and abs(value) < 1e8
        return (f"{value:z.{decimals}f}" if plain else f"{value:.2e}").replace("-", "−")

    return write


def supported(value: float, error: float, usual: str) -> str:
    """The ``usual`` text of a number, or a shorter one if its Monte Carlo error demands that."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return usual
    rough = rounded(value, 15, error).replace("-", "−").replace(",", "")
    return rough if len(rough.partition(".")[2]) <= len(usual.partition(".")[2]) else usual


def add_fonts(artist: Artist) -> None:
    """Give each text within an artist the installed fonts that its characters need."""
    for item in artist.findobj(Text):
        if extra := _fallbacks(item.get_text(), item.get_fontproperties()):
            item.set_fontfamily([*item.get_fontfamily(), *extra])


def _fallbacks(text: str, font: font_manager.FontProperties) -> list[str]:
    if text.isascii():
        return []
    covered = _characters(font_manager.findfont(font))
    found = (_family_with(ord(c)) for c in text if ord(c) not in covered and c.isprintable())
    return [name for name in dict.fromkeys(found) if name and name not in font.get_family()]


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _family_with(character: int) -> str | None:
    return next((name for name, path in _installed() if character in _characters(path)), None)


@cache
def _installed() -> list[tuple[str, str]]:
    """The name and file of each family's regular face, best first."""
    manager = font_manager.fontManager
    # Matplotlib lists the fonts once, so it misses any that a user installs to mend a figure.
    for path in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    regular = {
        font.name: font.fname
        for font in manager.ttflist
        if font.style == "normal" and font.weight in (400, "normal", "regular")
        if "lastresort" not in font.name.lower().replace(" ", "")
    }

    def rank(name: str) -> tuple[int, bool, str]:
        places = (i for i, part in enumerate(_PREFERRED) if part in name)
        return next(places, len(_PREFERRED)), "Mono" in name, name

    return [(name, regular[name]) for name in sorted(regular, key=rank)]
