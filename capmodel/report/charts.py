"""Charts, each an SVG image embedded in the page."""

import base64
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.report.money import Money
from capmodel.report.wording import joined, size_of

# From the palette of Okabe and Ito, Color Universal Design. Lines differ in their dashes too.
BLUE, ORANGE, GREY, RED = "#0072b2", "#e69f00", "#6b7480", "#d55e00"
_COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#000000", "#56b4e9", RED)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
# In inches: the figure, and the width of a character in a label.
_WIDTH, _HEIGHT, _CHARACTER = 5.2, 3.1, 0.072
# Half a sheet is narrower than either, and the board's charts shrink less to fit it.
_BOARD_WIDTH = 4.2
_MOST_BARS, _MOST_DOTS = 14, 1_500
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 7),
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "capmodel",
    "text.parse_math": False,  # a $ in a user's label is a dollar sign
}


@dataclass(frozen=True)
class Chart:
    title: str
    uri: str
    reading: str = ""  # a sentence on how to read it

    def read_as(self, reading: str) -> "Chart":
        return replace(self, reading=reading)


@contextmanager
def _quiet() -> Iterator[None]:
    """Matplotlib remarks on missing glyphs and home folders, neither of which matters to an SVG."""
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def chart(
    title: str,
    x_label: str,
    y_label: str,
    draw: Callable[[Any], object],
    *,
    width: float = _WIDTH,
    height: float = _HEIGHT,
) -> Chart:
    with _quiet():
        from matplotlib import rc_context
        from matplotlib.figure import Figure
        from matplotlib.rcsetup import cycler
        from matplotlib.ticker import ScalarFormatter

        with rc_context(_STYLE | {"axes.prop_cycle": cycler(color=_COLOURS)}):
            figure = Figure(figsize=(width, height))
            axes = figure.add_subplot(xlabel=_short(x_label, 62), ylabel=_short(y_label, 44))
            axes.locator_params(nbins=6)
            draw(axes)
            for axis in (axes.xaxis, axes.yaxis):
                if isinstance(axis.get_major_formatter(), ScalarFormatter):
                    _plain_ticks(axis)
            if len(axes.get_legend_handles_labels()[0]) > 1:
                axes.legend(fontsize=8)
            # Margins are estimated from the labels: measuring them would take as long again as drawing.
            widest = max((len(each.get_text()) for each in axes.get_yticklabels()), default=0)
            left = 0.2 + widest * _CHARACTER + (0.22 if y_label else 0.0)
            bottom = 0.5 if x_label else 0.3
            figure.subplots_adjust(left=left / width, right=0.96, bottom=bottom / height, top=1 - 0.08 / height)
            image = io.BytesIO()
            figure.savefig(image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")))
    return Chart(title, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())


def _plain_ticks(axis: Any) -> None:
    """With millions abridged, and no exponent."""
    reach = float(np.abs(axis.get_view_interval()).max())
    size, suffix = size_of(reach)

    def label(value: float, _position: int) -> str:
        text = _plain(value / size)
        return text + suffix if abs(value) > 1e-9 * reach else text

    axis.set_major_formatter(label)


def _plain(value: float) -> str:
    return f"{round(value, 9) + 0.0:,.9f}".rstrip("0").rstrip(".").replace("-", "−")


def _short(text: object, most: int = 30) -> str:
    plain = "".join(each if each.isprintable() else " " for each in str(text))
    end = most // 3  # long names often differ only there
    return plain if len(plain) <= most else plain[: most - 1 - end] + "…" + plain[-end:]


def finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def log_axis(axis: Any) -> None:
    """A log scale with plain numbers, since markup in labels is switched off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter(lambda value, _: _plain(value))
    axis.set_minor_formatter(lambda value, _: "")


def bars(title: str, label: str, names: Sequence[str], series: Mapping[str, Array]) -> Chart:
    """Horizontal bars for the names with the largest values in the first series."""
    order = np.argsort(-np.nan_to_num(np.abs(next(iter(series.values())))), kind="stable")[:_MOST_BARS]

    def draw(axes: Any) -> None:
        height = 0.8 / len(series)
        for at, ((name, values), colour) in enumerate(zip(series.items(), (BLUE, ORANGE), strict=False)):
            axes.barh(
                np.arange(len(order)) + (at + 0.5) * height - 0.4,
                finite(values[order]),
                height,
                color=colour,
                label=name,
            )
        axes.set_yticks(range(len(order)), [_short(names[at]) for at in order])
        axes.set_ylim(max(len(order), 4) - 0.5, -0.5)
        axes.axvline(0, color=GREY, linewidth=0.8)

    return chart(title + (f" (largest {_MOST_BARS})" if len(names) > _MOST_BARS else ""), label, "", draw)


def lines(
    title: str, x_label: str, y_label: str, series: Mapping[str, tuple[Array, Array]], *, log: bool = False
) -> Chart:
    def draw(axes: Any) -> None:
        for (name, (x, y)), dashes in zip(series.items(), _DASHES, strict=False):
            axes.plot(
                x,
                finite(y),
                linestyle=dashes,
                marker="o" if len(x) < 15 else "",
                markersize=3,
                label=" " + _short(name),
            )
        if all(x.dtype.kind == "i" for x, _ in series.values()):
            axes.xaxis.get_major_locator().set_params(integer=True)
        if log:
            log_axis(axes.yaxis)

    if len(series) > len(_DASHES):
        title += f" (the first {len(_DASHES)})"
    return chart(title, x_label, y_label, draw)


def dots(title: str, x_label: str, y_label: str, x: Array, y: Array, *, slope: float) -> Chart:
    """With a reference line through the origin."""
    step = -(-len(x) // _MOST_DOTS)

    def draw(axes: Any) -> None:
        axes.plot(x[::step], y[::step], ".", color=BLUE, markersize=4, alpha=0.6)
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, slope * ends, color=GREY, linewidth=0.8)

    return chart(title, x_label, y_label, draw)


@dataclass(frozen=True)
class Bar:
    """A step of a waterfall; or a total, which is drawn from the axis."""

    name: str
    amount: float
    total: bool = False


def waterfall(title: str, bars: Sequence[Bar], money: Money, *, cut: bool = False) -> Chart:
    """From top to bottom, so that names have room. With `cut`, the axis starts near the lowest level reached."""
    starts, level = [], 0.0
    for bar in bars:
        starts.append(0.0 if bar.total else level)
        level = starts[-1] + bar.amount
    ends = np.array(starts) + [bar.amount for bar in bars]
    span = float(np.ptp(ends)) or 0.01 * abs(level) or 1.0
    floor = max(ends.min() - 0.8 * span, 0.0) if cut and ends.min() > 0 else min(ends.min(), 0.0)
    ceiling = max(ends.max(), 0.0)
    names, labels = [_short(bar.name, 22) for bar in bars], [money(bar.amount, signed=not bar.total) for bar in bars]
    room = _CHARACTER * max(map(len, labels))
    beyond = room / max(_BOARD_WIDTH - 0.4 - _CHARACTER * max(map(len, names)) - room, room)

    def draw(axes: Any) -> None:
        for at, (bar, start, end, label) in enumerate(zip(bars, starts, ends, labels, strict=True)):
            colour = GREY if bar.total else ORANGE if bar.amount > 0 else BLUE
            axes.barh(at, bar.amount, 0.7, left=start, color=colour)
            axes.annotate(label, (max(start, end), at), (3, 0), textcoords="offset points", va="center", fontsize=8)
        axes.set_yticks(range(len(bars)), names)
        axes.set_ylim(len(bars) - 0.5, -0.5)
        axes.set_xlim(floor, ceiling + beyond * ((ceiling - floor) or 1.0))
        axes.locator_params(axis="x", nbins=4)

    label = joined(money.unit, "the axis does not start at 0" if floor > 0 else "")
    return chart(title, label, "", draw, width=_BOARD_WIDTH, height=0.6 + 0.18 * len(bars))
