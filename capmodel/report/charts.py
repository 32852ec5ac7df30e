"""Charts, each an SVG image embedded in the page."""

import base64
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmodel.arrays import Array

BLUE, ORANGE, GREY, RED = "#1f5fa8", "#d9822b", "#7b8794", "#b3261e"
_MOST_BARS, _MOST_DOTS = 14, 1_500
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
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


def chart(title: str, x_label: str, y_label: str, draw: Callable[[Any], object]) -> Chart:
    with _quiet():
        from matplotlib import rc_context
        from matplotlib.figure import Figure
        from matplotlib.ticker import ScalarFormatter

        with rc_context(_STYLE):
            figure = Figure(figsize=(5.2, 3.3), layout="constrained")
            axes = figure.add_subplot(title=_short(title, 62), xlabel=_short(x_label, 62), ylabel=_short(y_label, 44))
            draw(axes)
            for axis in (axes.xaxis, axes.yaxis):
                if (
                    isinstance(axis.get_major_formatter(), ScalarFormatter)
                    and np.abs(axis.get_view_interval()).max() >= 1e6
                ):
                    axis.set_major_formatter(lambda value, _: _abridged(value))
            if len(axes.get_legend_handles_labels()[0]) > 1:
                axes.legend(fontsize=8)
            image = io.BytesIO()
            figure.savefig(image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")))
    return Chart(title, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())


def _abridged(value: float, digits: int = 6) -> str:
    size, unit = next((each for each in ((1e9, "bn"), (1e6, "m")) if abs(value) >= each[0]), (1.0, ""))
    return f"{value / size:,.{digits if unit or abs(value) < 10**digits else 6}g}{unit}"


def _short(text: object, most: int = 30) -> str:
    plain = "".join(each if each.isprintable() else " " for each in str(text))
    return plain if len(plain) <= most else plain[: most - 1] + "…"


def finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def log_axis(axis: Any) -> None:
    """A log scale with plain numbers, since markup in labels is switched off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    axis.set_major_formatter(lambda value, _: f"{value:g}")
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
        for name, (x, y) in list(series.items())[:10]:
            axes.plot(x, finite(y), marker="o" if len(x) < 15 else "", markersize=3, label=" " + _short(name))
        if all(x.dtype.kind == "i" for x, _ in series.values()):
            axes.xaxis.get_major_locator().set_params(integer=True)
        if log:
            log_axis(axes.yaxis)

    return chart(title, x_label, y_label, draw)


def dots(title: str, x_label: str, y_label: str, x: Array, y: Array, *, slope: float) -> Chart:
    """With a reference line through the origin."""
    step = -(-len(x) // _MOST_DOTS)

    def draw(axes: Any) -> None:
        axes.plot(x[::step], y[::step], ".", color=BLUE, markersize=4, alpha=0.6)
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, slope * ends, color=GREY, linewidth=0.8)

    return chart(title, x_label, y_label, draw)


def waterfall(label: str, start: float, names: Sequence[str], changes: Sequence[float]) -> Chart:
    levels = start + np.concatenate([[0.0], np.cumsum(changes)])

    def draw(axes: Any) -> None:
        margin = 0.6 * (np.ptp(levels) or abs(start) * 0.01 or 1.0)
        floor = levels.min() - margin
        colours = [GREY, *(RED if change > 0 else BLUE for change in changes), GREY]
        heights = [start - floor, *changes, levels[-1] - floor]
        drawn = axes.bar(range(len(heights)), heights, bottom=[floor, *levels[:-1], floor], color=colours)
        moves = ("+" * (each > 0) + _abridged(each, 4) for each in changes)
        axes.bar_label(drawn, [_abridged(start, 4), *moves, _abridged(levels[-1], 4)], fontsize=8)
        axes.set_xticks(
            range(len(heights)), ["old SCR", *(name.replace(" ", "\n", 1) for name in names), "new SCR"], fontsize=8
        )
        axes.set_ylim(floor, levels.max() + margin / 2)

    return chart("From the old SCR to the new", "", f"{label} (axis cut)", draw)
