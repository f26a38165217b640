"""Columns of text on both sides of an axes, lined up with its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from matplotlib.axes import Axes
from matplotlib.patches import ConnectionPatch
from matplotlib.transforms import Bbox, ScaledTranslation, Transform

from bayesmeta.draw import style, text

SIZE, ROW = 9.0, 15.0  # of the type and of a row, in points
NOTE = 8.0
#: In points: between columns, at a figure's edge, and what the ticks and label of an axis need.
_GAP, _EDGE, _AXIS = 9.0, 6.0, 36.0
#: The most of the width of someone else's panel that the text may take.
_TEXT_SHARE = 0.72
#: On a screen, letters snap to pixels, and a line can be this much longer than it measures.
_HINTING = 1.06


@dataclass
class _Line:
    y: float
    left: list[str]
    right: list[str]
    weight: str
    colour: str


@dataclass
class Margins:
    """Rows are added from the top. ``height`` is how many there are so far, and the y unit."""

    height: float = 0.0
    #: The columns on the left that hold numbers, and so are aligned to the right.
    numeric: range = range(0)
    _lines: list[_Line] = field(default_factory=list)
    _rules: list[tuple[float, str]] = field(default_factory=list)
    _measured: dict[tuple[str, int], list[float]] = field(default_factory=dict)

    def add(
        self,
        left: list[str],
        right: list[str],
        *,
        bold: bool = False,
        colour: str = style.INK,
        height: float = 1.0,
    ) -> float:
        """Add a row of cells, and return the y of its middle."""
        height = max(height, 0.25 + 0.75 * max(cell.count("\n") + 1 for cell in left + right))
        y = self.skip(height) + height / 2
        self._lines.append(_Line(y, left, right, "bold" if bold else "normal", colour))
        return y

    def skip(self, height: float) -> float:
        """Leave some rows without text, and return the y of their top."""
        self.height += height
        return self.height - height

    def rule(self, colour: str = style.GREY, space: float = 0.15) -> None:
        self._rules.append((self.skip(2 * space) + space, colour))

    def _widths(self, side: str) -> list[float]:
        if (key := (side, len(self._lines))) not in self._measured:
            self._measured[key] = self._measure(side)
        return self._measured[key]

    def _measure(self, side: str) -> list[float]:
        rows = [(getattr(line, side), line.weight) for line in self._lines]
        count = max((len(cells) for cells, _ in rows), default=0)
        return [
            _GAP * (1.6 if side == "left" and i in self.numeric else 1)
            + _HINTING * max(text.width(c[i], SIZE, weight) for c, weight in rows if i < len(c))
            for i in range(count)
        ]

    @property
    def sides(self) -> tuple[float, float]:
        """The widths of the text on the left and on the right, in points."""
        return sum(self._widths("left")), sum(self._widths("right"))

    def size(self, plot_width: float, margin: float) -> tuple[float, float]:
        """The figure's size in inches, given those of the plot and of what lies above and below."""
        return plot_width + sum(self.sides) / 72, self.height * ROW / 72 + margin

    def write(self, ax: Axes, scale: float = 1.0) -> None:
        """Put the text around the axes, at a share ``scale`` of its full size."""
        left, right = ([scale * w for w in self._widths(side)] for side in ("left", "right"))
        starts = [edge - sum(left) for edge in accumulate(left, initial=0.0)]
        ends = list(accumulate(right, initial=0.0))
        for line in self._lines:
            cells = [
                (0, "right", cell, starts[i + 1] - scale * _GAP)
                if i in self.numeric
                else (0, "left", cell, starts[i])
                for i, cell in enumerate(line.left)
            ]
            cells += [(1, "right", *pair) for pair in zip(line.right, ends[1:], strict=False)]
            for x, align, cell, offset in (cell for cell in cells if cell[2]):
                # A common baseline keeps a row level, whatever its letters and fonts.
                drop = SIZE * scale * (0.34 + 0.58 * cell.count("\n"))
                words = text.literal(cell.lstrip("\n"))
                item = ax.text(x, line.y, words, transform=_beside(ax, offset, -drop))
                item.set(ha=align, va="baseline", linespacing=1.15)
                item.set(fontsize=SIZE * scale, weight=line.weight, color=line.colour)
        for y, colour in self._rules:
            rule = ConnectionPatch((0, y), (1, y), _beside(ax, starts[0]), _beside(ax, ends[-1]))
            rule.set(color=colour, linewidth=0.6, in_layout=False, clip_on=False, zorder=0)
            ax.add_artist(rule)
        ax.set(ylim=(self.height, 0), yticks=[])
        ax.spines["left"].set_visible(False)
        ax.grid(False)
        text.add_fonts(ax)

    def fit_into(self, ax: Axes, notes: Sequence[str] = ()) -> float:
        """The share of its full size at which the text fits around someone else's axes.

        Where no layout engine will make room for the text, the axes are made smaller.
        """
        (left, right), unit = self.sides, 72 / ax.figure.dpi
        page, box, cell = ax.figure.bbox, ax.bbox.frozen(), ax.get_subplotspec()
        managed = cell is not None and ax.figure.get_layout_engine() is not None
        if managed:
            assert cell is not None
            room = page.width * unit * len(cell.colspan) / cell.get_gridspec().ncols
            room = min(room, 1.5 * box.width * unit) - 2 * _EDGE
        else:
            start, end = _free_span(ax)
            room = (end - start) * unit
        scale = min(1.0, _TEXT_SHARE * room / (left + right))
        lines = len(self.footnote(notes).splitlines())
        foot = lines * 1.25 * NOTE * scale
        scale = min(scale, 1.15 * max(box.height * unit - foot, ROW) / (self.height * ROW))
        if not managed:
            x0, x1 = (
                max(box.x0, start + scale * left / unit),
                min(box.x1, end - scale * right / unit),
            )
            if (x1 - x0) * unit < 0.5 * (1 - _TEXT_SHARE) * room:
                x0, x1 = start + scale * left / unit, end - scale * right / unit
            y0 = min(max(box.y0, page.y0 + _AXIS / unit) + foot / unit, box.y0 + box.height / 2)
            inner = Bbox.from_extents(x0, y0, x1, box.y1)
            ax.set_position(inner.transformed(ax.figure.transSubfigure.inverted()))
            ax.set_in_layout(True)
        return scale

    def footnote(self, notes: Sequence[str]) -> str:
        """The notes, in lines that are no wider than the table."""
        return text.paragraph(notes, (sum(self.sides) + 60) / _HINTING, NOTE)


def _free_span(ax: Axes) -> tuple[float, float]:
    """In pixels: the axes' own width, and the figure's margin on a side that has no neighbour."""
    box, page, edge = ax.bbox, ax.figure.bbox, _EDGE * ax.figure.dpi / 72
    beside = [
        x.bbox for x in ax.figure.axes if x is not ax and x.bbox.y0 < box.y1 and box.y0 < x.bbox.y1
    ]
    start = box.x0 if any(other.x0 < box.x0 for other in beside) else page.x0 + edge
    return start, box.x1 if any(other.x1 > box.x1 for other in beside) else page.x1 - edge


def _beside(ax: Axes, right: float, up: float = 0.0) -> Transform:
    shift = ScaledTranslation(right / 72, up / 72, ax.figure.dpi_scale_trans)
    return ax.get_yaxis_transform() + shift
