"""The report's pictures, as SVG. Matplotlib is used without pyplot, so no window or backend."""

import io
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from earmark._base import words
from earmark._base.arrays import Array
from earmark._report.painter import COLORS

_backend = os.environ.get("MPLBACKEND")
try:
    import matplotlib
except ValueError:  # Jupyter names a backend that only its own Python has
    os.environ["MPLBACKEND"] = "svg"
    for _name in [name for name in sys.modules if name.partition(".")[0] == "matplotlib"]:
        del sys.modules[_name]
    import matplotlib

    os.environ["MPLBACKEND"] = _backend or ""
from matplotlib.dates import ConciseDateFormatter  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter  # noqa: E402

INK, ACCENT, ALERT, PALE = "#1f2933", "#1f6fb2", "#c8501e", "#d5e5f2"
_POINTS, _NAMED = 300, 14
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "earmark",
    "text.parse_math": False,  # a "$" in a label is a dollar
    "text.usetex": False,
    "font.size": 9,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8894a0",
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
}
_LOCK = threading.RLock()  # Matplotlib's settings are global


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    with _LOCK, matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, in its own fonts
        yield Figure((width, height))


def as_svg(figure: Figure) -> bytes:
    out = io.BytesIO()
    figure.savefig(out, format="svg", metadata={"Date": None, "Creator": None})
    return out.getvalue()


def warm_up() -> None:
    """The first picture loads the fonts and the SVG writer."""
    mix_picture([""], np.ones((1, 1)))


def calendar_picture(days: Array, by_kind: Array) -> bytes:
    with canvas(9, 2.6) as figure:
        axes, base = figure.add_axes((0.08, 0.14, 0.89, 0.82)), np.zeros(len(days))
        for counts, color in zip(by_kind.T, COLORS, strict=False):
            sent = counts > 0
            axes.bar(days[sent], counts[sent], 0.85, base[sent], color=color, linewidth=0)
            base = base + counts
        if days.dtype.kind == "M":
            axes.xaxis.set_major_formatter(
                ConciseDateFormatter(axes.xaxis.get_major_locator(), show_offset=False)
            )
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda v, _: words.number(v)))
        return as_svg(figure)


def mix_picture(labels: list[str], shares: Array) -> bytes:
    shown = _thinned(np.arange(len(shares)))
    with canvas(9, 2.5) as figure:
        axes = figure.add_axes((0.07, 0.24, 0.9, 0.72))
        base, edges = np.zeros(len(shown)), np.arange(len(shown) + 1) - 0.5
        for share, color in zip(shares[shown].T, COLORS, strict=False):
            axes.stairs(base + share, edges, baseline=base, fill=True, color=color)
            base = base + share
        if len(shown) <= 40:
            axes.vlines(edges, 0, base.max(), color="white", linewidth=4)
        axes.set_xlim(edges[0], edges[-1])
        axes.yaxis.set_major_formatter(PercentFormatter(1.0))
        named = np.unique(np.linspace(0, len(shown) - 1, _NAMED).round().astype(int))
        _name_ticks(axes, named, [labels[k] for k in shown[named]])
        return as_svg(figure)


def band_picture(bands: Sequence[tuple[str, list[str], Array, Array, Array]]) -> bytes:
    """A panel for each action: the segments in order of value, each inside its allowed range."""
    columns = min(len(bands), 3)
    rows = -(-len(bands) // columns)
    with canvas(9, 2.4 * rows) as figure:
        for k, (title, labels, values, lows, highs) in enumerate(bands):
            row, column = divmod(k, columns)
            box = (
                column / columns + 0.065,
                (rows - row - 0.76) / rows,
                1 / columns - 0.08,
                0.64 / rows,
            )
            axes = figure.add_axes(box)
            order = _thinned(np.argsort(values, kind="stable"))
            value, low, high = values[order], lows[order], highs[order]
            finite = np.r_[value, low[np.isfinite(low)], high[np.isfinite(high)]]
            pad = 0.08 * (np.ptp(finite) or abs(finite[0]) or 1.0)
            bottom, top = finite.min() - pad, finite.max() + pad
            edges = np.arange(len(order) + 1) - 0.5
            axes.stairs(
                np.minimum(high, top),
                edges,
                baseline=np.maximum(low, bottom),
                fill=True,
                color=PALE,
            )
            pressed = np.minimum(high - value, value - low) <= 1e-6 * np.abs(value) + 1e-12
            size = 6 if len(order) <= 40 else 2.5
            for chosen, color in ((~pressed, ACCENT), (pressed, ALERT)):
                axes.plot(np.flatnonzero(chosen), value[chosen], "o", color=color, ms=size, mew=0)
            axes.set(ylim=(bottom, top), xlim=(edges[0], edges[-1]))
            axes.set_title(_short(title, 40), y=1.0)
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.yaxis.set_major_formatter(
                FuncFormatter(lambda v, _: words.number(round(v, 12), 4))
            )
            if len(order) <= _NAMED // columns + 2:
                _name_ticks(axes, np.arange(len(order)), [labels[s] for s in order])
            else:
                axes.set_xticks([])
                axes.set_xlabel(f"{len(values):,} segments, lowest to highest")
        return as_svg(figure)


def curve_picture(x: Array, y: Array, x_label: str, y_label: str) -> bytes:
    """Points without a value are marked as infeasible along the bottom."""
    with canvas(7, 4) as figure:
        axes = figure.add_axes((0.16, 0.14, 0.81, 0.82))
        axes.plot(x, y, "o-", color=ACCENT, ms=4)
        if (missing := np.isnan(y)).any():
            at = np.full(missing.sum(), 0.03)
            axes.plot(
                x[missing],
                at,
                "x",
                color=ALERT,
                transform=axes.get_xaxis_transform(),
                label="no optimum",
            )
            axes.legend(frameon=False)
        for axis, label in ((axes.xaxis, x_label), (axes.yaxis, y_label)):
            axis.set_major_formatter(FuncFormatter(lambda v, _: words.number(round(v, 12), 7)))
            axis.set_label_text(_short(label, 80))
        axes.grid(color="#e6eaee")
        return as_svg(figure)


def gain_picture(
    x: Array, band: Array, lines: dict[str, Array], x_label: str, y_label: str
) -> bytes:
    """The first line is measured, and `band` holds its interval's two ends."""
    with canvas(9, 3.2) as figure:
        axes = figure.add_axes((0.1, 0.16, 0.87, 0.8))
        axes.fill_between(x, *band, color=PALE, linewidth=0, label="95% band")
        styles = (("o-", ACCENT), ("--", ALERT), (":", INK))
        for (name, values), (style, color) in zip(lines.items(), styles, strict=False):
            axes.plot(x, values, style, color=color, ms=3, label=name)
        axes.axhline(0, color="#8894a0", linewidth=0.8)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.legend(frameon=False)
        return as_svg(figure)


def _thinned(order: Array) -> Array:
    return order[np.unique(np.linspace(0, len(order) - 1, _POINTS).round().astype(int))]


def _name_ticks(axes: Any, places: Array, labels: list[str]) -> None:
    short = [_short(label, 14) for label in labels]
    slanted = sum(map(len, short)) > 80 * axes.get_position().width
    axes.set_xticks(places, short, rotation=25 * slanted, ha="right" if slanted else "center")


def _short(text: str, most: int) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"
