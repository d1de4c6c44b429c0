"""The look that all figures share."""

import io
import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, cast, get_args

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from bm_env.arrays import Floats
from bm_env.display import Column
from bm_env.errors import printable

# Okabe and Ito's colours, which readers with any colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
COLOURS += ["#332288", "#882255", "#999933", "#44AA99"]  # and four of Paul Tol's
GREY = "#8A8F98"
MANY = 40  # classes: past this, labels and markers are thinned


FigureFormat = Literal["png", "pdf"]
FIGURE_FORMATS: tuple[FigureFormat, ...] = get_args(FigureFormat)


@dataclass(frozen=True)
class Drawing:
    name: str  # never from a user, since it names files
    caption: str
    figure: Figure
    _rendered: dict[str, bytes] = field(default_factory=dict, init=False, repr=False)

    def render(self, file_format: FigureFormat) -> bytes:
        if file_format in self._rendered:  # a PNG goes into its file and into the page
            return self._rendered[file_format]
        stream = io.BytesIO()
        with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
            warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
            metadata = {"CreationDate": None} if file_format == "pdf" else None
            self.figure.savefig(stream, format=file_format, dpi=140, metadata=metadata)
        return self._rendered.setdefault(file_format, stream.getvalue())


def literal(label: str, width: int = 48) -> str:
    """Escape a label, so that Matplotlib neither parses it as mathematics nor hides it."""
    text = printable(label if len(label) <= width else label[: width - 1] + "…")
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def panels(
    count: int = 1, columns: int = 2, height: float = 3.4, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((6.4 if columns == 1 else 9.6, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel()
    for each in axes:
        styled(each)
    for spare in axes[count:]:
        spare.set_visible(False)
    return figure, list(axes[:count])


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#E6E8EB")
    axes.set_axisbelow(True)
    return axes


def colours(names: Sequence[str]) -> dict[str, str]:
    """A colour for each name. In every figure, "always" is grey and "optimal" is black."""
    fixed = {"always": GREY, "optimal": "black"}
    others = itertools.cycle(COLOURS)
    return {name: fixed.get(name) or next(others) for name in names}


def class_axis(axes: Axes, classes: Sequence[str]) -> None:
    grid = axes.get_gridspec()
    has_room = len(classes) <= MANY and (grid is None or grid.ncols < 3)
    ticks = np.arange(0, len(classes), -(-len(classes) // (24 if has_room else 10)))
    labels = [literal(classes[tick], 14) for tick in ticks.tolist()]
    axes.set_xticks(ticks, labels, rotation=90 if sum(map(len, labels)) > 30 else 0, fontsize=8)
    axes.set_xlabel("class")


def nines(scores: ArrayLike) -> Floats:
    """The positions of scores on a `nines_axis`: one unit for each tenfold fall in regret."""
    return -np.log10(np.clip(1 - np.asarray(scores), 1e-5, 1))


def nines_axis(axis: Axis) -> None:
    scores = [0, 0.9, 0.99, 0.999, 0.9999, 0.99999]
    axis.set_ticks(nines(scores), [f"{100 * score:g}%" for score in scores], fontsize=8)
    axis.axes.set(**{f"{axis.axis_name}lim": (-0.2, 5.2)})  # type: ignore[attr-defined]


def lines(
    axes: Axes, xs: ArrayLike, series: Mapping[str, Column], x: str, y: str, legend: bool = True
) -> None:
    ordered = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(series)))
    named = colours(list(series))
    for (name, values), shade in zip(series.items(), ordered, strict=True):
        colour = shade if len(series) > 4 and "optimal" not in series else named[name]
        dashes = "--" if name == "optimal" else "-"
        axes.plot(xs, np.asarray(values, dtype=float), dashes, color=colour, label=literal(name))
    axes.set(xlabel=x, ylabel=y)
    if np.asarray(xs).dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if legend:
        add_legend(axes, beside=len(series) > 4)


def add_legend(axes: Axes, beside: bool, markerscale: float = 1) -> None:
    # Without a layout engine nothing makes room beside the axes, and the next panel would hide it.
    beside = beside and cast(Figure, axes.figure).get_layout_engine() is not None
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if beside else {}
    axes.legend(frameon=False, fontsize=8, markerscale=markerscale, **place)


def legend_below(figure: Figure, *all_axes: Axes, columns: int = 3) -> None:
    """One legend for all panels, with each label of these axes once."""
    handles: dict[str, Artist] = {}
    for axes in all_axes:
        own, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, own, strict=True))
    style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": 8}
    figure.legend(list(handles.values()), list(handles), ncols=columns, **style)


def distribution_bars(
    axes: Axes, classes: Sequence[str], levels: Floats, series: Mapping[str, Floats]
) -> None:
    """Distributions side by side: bars by class, or points by level on a long scale."""
    width = 0.8 / len(series)
    named = colours(list(series))
    for index, (name, distribution) in enumerate(series.items()):
        style: dict[str, Any] = {"color": named[name], "label": literal(name)}
        if len(classes) <= MANY:
            axes.bar(
                np.arange(len(classes)) - 0.4 + (index + 0.5) * width, distribution, width, **style
            )
        else:
            distinct, group = np.unique(levels, return_inverse=True)
            shares = np.bincount(group, distribution)
            marker = "_" if name == "optimal" else "o"
            axes.plot(
                distinct, np.where(shares > 1e-9, shares, np.nan), marker, ms=5, alpha=0.8, **style
            )
    if len(classes) <= MANY:
        class_axis(axes, classes)
    else:
        axes.set(yscale="log", xlabel="premium level")
    axes.set_ylabel("share of drivers")
    axes.legend(frameon=False, fontsize=8)
