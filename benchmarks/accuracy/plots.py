"""The figures of docs/evidence."""

from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from benchmarks.accuracy.curves import Point
from benchmarks.accuracy.peers import KEYS, PeerPoint
from benchmarks.accuracy.streams import SHAPES

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#555555")
_MARKERS = "osD^vx"
_STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
_PERCENT = FuncFormatter(lambda share, _: f"{100 * share:g}%")
_ERROR = "relative error (root mean square)"


@mpl.rc_context(_STYLE)
def draw_curves(points: list[Point], across: str, label: str, path: Path) -> None:
    """A panel for each estimator, with the attribute `across` on the horizontal axis."""
    names = list(dict.fromkeys(point.case for point in points))
    rows = -(-len(names) // 4)
    figure = Figure(figsize=(11, 2.4 * rows + 0.6), layout="constrained")
    for place, name in enumerate(names):
        axes = figure.add_subplot(rows, 4, place + 1, title=name, xscale="log")
        for shape, colour, marker in zip(SHAPES, _COLOURS, _MARKERS, strict=False):
            line = [point for point in points if (point.case, point.shape) == (name, shape)]
            xs = [getattr(point, across) for point in line]
            errors = [point.error for point in line]
            axes.plot(xs, errors, color=colour, marker=marker, markersize=3.5, lw=1.1, label=shape)
            theory = [point.theory if point.error else None for point in line]
            axes.plot(xs, theory, ":", color=colour, lw=1)
        if across == "stored_bytes":
            axes.set_yscale("log")
            low, high = axes.get_xlim()
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 60 else (1,)))
        else:
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        _finish(axes)
    handles, labels = axes.get_legend_handles_labels()
    dotted = mpl.lines.Line2D([], [], ls=":", color="black")
    figure.legend([*handles, dotted], [*labels, "theory"], loc="outside upper center", ncols=5)
    figure.supxlabel(label)
    figure.supylabel(_ERROR)
    _save(figure, path)


@mpl.rc_context(_STYLE)
def draw_peers(points: list[PeerPoint], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="stored bytes", ylabel=_ERROR)
    axes.set_title(f"{KEYS:,} distinct keys, after a merge")
    names = dict.fromkeys(point.name for point in points)
    for name, colour, marker in zip(names, _COLOURS, _MARKERS, strict=True):
        line = [(point.stored_bytes, point.error) for point in points if point.name == name]
        dashes = "--" if " " in name else "-"
        axes.plot(*zip(*line, strict=True), dashes, color=colour, marker=marker, label=name)
    _finish(axes)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    figure.legend(loc="outside right center", frameon=False)
    _save(figure, path)


def _finish(axes) -> None:
    if axes.get_yscale() == "log":
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 100 else (1,)))
    axes.yaxis.set_major_formatter(_PERCENT)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.grid(color="#e6e6e6", lw=0.6)


def _save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    # A palette makes the file a third of the size.
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(128, method=Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)
