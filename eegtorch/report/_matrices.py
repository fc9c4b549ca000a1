"""Connectivity as a heat map, and as lines on a head."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage
from matplotlib.patches import Circle, FancyArrowPatch

from eegtorch._channels import are_regions, positions as standard_positions, region_of
from eegtorch.anatomy import lobe_of
from eegtorch.report._brain.outline import by_lobe, draw_from_above, from_above, lobe_colours

_MAX_LABELS = 32
_DIVERGING = "RdBu_r"


def axes_or_new(
    ax: Axes | None, figsize: tuple[float, float] | None = None, **options: Any
) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=figsize, layout="constrained", subplot_kw=options)[1]


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **place: Any) -> None:
    """Whatever the labels hold stays text, also a "$" or a leading "_"."""
    legend = ax.legend(handles, ["label"] * len(labels), **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def ink_on(image: AxesImage, value: float) -> str:
    """The colour in which text can be read on a cell of this value."""
    red, green, blue, _ = image.to_rgba(np.array([value]))[0]
    return "white" if 0.3 * red + 0.59 * green + 0.11 * blue < 0.58 else "black"


def colour_scale(
    values: np.ndarray, limits: tuple[float, float] | None, cmap: Any = None
) -> tuple[Any, Normalize]:
    """By default a diverging map centred on zero for signed values, else a sequential one."""
    if limits is None:
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        limits = (-max(-low, high), max(-low, high)) if low < 0 else (low, high)
    return cmap or (_DIVERGING if limits[0] < 0 else "viridis"), Normalize(*limits)


def show_matrix(ax: Axes, values: np.ndarray, ch_names: Sequence[str], **style: Any) -> AxesImage:
    """With its names. Regions that are too many to name are sorted, and named, by lobe."""
    ticks: Any = range(0, len(ch_names), -(-len(ch_names) // _MAX_LABELS))
    names = [ch_names[k] for k in ticks]
    if len(ch_names) > _MAX_LABELS and are_regions(ch_names) and lobe_of(ch_names[0]):
        order = by_lobe(ch_names)
        values, ordered = values[np.ix_(order, order)], [ch_names[k] for k in order]
        blocks = [lobe_of(n) + region_of(n)[-3:] if lobe_of(n) else n for n in ordered]
        # The insula is one region, which leaves no room for a name of its own.
        blocks = [re.sub("^(cingulate|insula)-", "cingulate, insula-", name) for name in blocks]
        names, counts = list(Counter(blocks)), np.array(list(Counter(blocks).values()))
        edges = counts.cumsum() - 0.5
        ticks = edges - counts / 2
        for draw, edge in product((ax.axhline, ax.axvline), edges[:-1]):
            draw(edge, color="white", linewidth=0.4)
    image = ax.imshow(values, interpolation="nearest", **style)
    ax.set_xticks(ticks, names, rotation=90, fontsize=6, parse_math=False)
    ax.set_yticks(ticks, names, fontsize=6, parse_math=False)
    ax.tick_params(length=0)
    return image


def plot_matrix(
    matrix: np.ndarray,
    ch_names: Sequence[str],
    *,
    ax: Axes | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = "",
    cmap: Any = None,
) -> Axes:
    """Draw a connectivity matrix as a heat map without its diagonal.

    Parameters
    ----------
    matrix : array-like
        Real ``(channels, channels)``. NaN stays blank.
    ch_names : sequence of str
        The channels in order. Of more than 32, only some are written out; so many regions are
        sorted and named by lobe.
    ax : Axes, optional
        The matplotlib axes to draw on; by default those of a new pyplot figure.
    limits : (float, float), optional
        The values at the ends of the colour scale. By default they are the least and the greatest
        shown or, if any is negative, symmetric about 0. A negative lower limit gives a diverging
        colour map.
    label : str or None
        The colour bar's title; ``None`` leaves the bar out.
    cmap : str or Colormap, optional
        A matplotlib colour map instead of the default.

    Returns
    -------
    Axes
        Those drawn on. ``ax.figure.savefig`` writes the figure.

    Notes
    -----
    The default scale stretches over whatever the matrix holds, noise included. Give figures the
    same ``limits`` before you compare their colours.

    Examples
    --------
    >>> from eegtorch.data.simulators import band_noise
    >>> from eegtorch.report import plot_matrix
    >>> made = band_noise(channels=6, seconds=2)
    >>> names = made.recording.ch_names
    >>> ax = plot_matrix(made.truth["im_cpcc"], names, limits=(0, 1), label="imCPCC")
    >>> ax.images[0].get_clim()
    (0.0, 1.0)
    """
    ax = axes_or_new(ax)
    shown = np.where(np.eye(len(ch_names), dtype=bool), np.nan, np.asarray(matrix, dtype=float))
    colours, norm = colour_scale(shown, limits, cmap)
    image = show_matrix(ax, shown, ch_names, cmap=colours, norm=norm)
    if label is not None:
        ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    return ax


def head_points(ch_names: Sequence[str], positions: np.ndarray | None = None) -> np.ndarray:
    """(channels, 2) seen from above, nose up, with the head's outline at radius 1."""
    if are_regions(ch_names):
        return from_above(ch_names, positions)
    points = standard_positions(ch_names) if positions is None else np.asarray(positions)
    x, y, z = points.T / np.linalg.norm(points, axis=1)
    radius, angle = np.arccos(z.clip(-1, 1)) / (np.pi / 2), np.arctan2(y, x)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], 1)


def draw_head(ax: Axes) -> Circle:
    outline = Circle((0, 0), 1, fill=False, color="0.35", linewidth=1)
    ax.add_patch(outline)
    ax.plot([-0.1, 0, 0.1], [0.995, 1.12, 0.995], color="0.35", linewidth=1)
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.2), aspect="equal")
    ax.set_axis_off()
    return outline


def strongest(
    matrix: np.ndarray, placed: np.ndarray, top: int | None, directed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries to draw, with the largest last."""
    is_drawable = np.isfinite(matrix) & placed & placed[:, None] & ~np.eye(len(matrix), dtype=bool)
    rows, columns = np.nonzero(is_drawable if directed else np.triu(is_drawable))
    order = np.argsort(-abs(matrix[rows, columns]))[:top][::-1]
    return rows[order], columns[order]


def line_colours(values: np.ndarray, limits: tuple[float, float] | None) -> tuple[str, Normalize]:
    """The strongest lines are to be the darkest, on white."""
    colours, norm = colour_scale(values, limits)
    return colours if colours == _DIVERGING else f"{colours}_r", norm


def _mark_electrodes(
    ax: Axes, points: np.ndarray, ch_names: Sequence[str], connected: np.ndarray
) -> None:
    placed = np.isfinite(points).all(1)
    reach = np.nanmax(abs(points), initial=0) + 0.1
    if reach > 1.15:  # Electrodes below the ears lie outside the outline.
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    few = placed.sum() <= _MAX_LABELS
    x, y = points[placed].T
    ax.scatter(x, y, 170 if few else 8, "white", edgecolors="0.5", linewidths=0.5, zorder=3)
    named = np.flatnonzero(placed) if few else connected
    for k in named.tolist() if len(named) <= _MAX_LABELS else ():
        ax.text(
            points[k, 0],
            points[k, 1],
            ch_names[k],
            fontsize=6,
            ha="center",
            va="center" if few else "bottom",
            zorder=4,
            parse_math=False,
        )


def plot_connections(
    matrix: np.ndarray,
    ch_names: Sequence[str],
    *,
    ax: Axes | None = None,
    top: int | None = 20,
    directed: bool = False,
    positions: np.ndarray | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = "",
    cmap: Any = None,
) -> Axes:
    """Draw the strongest connections as lines on a head, seen from above with the nose up.

    Regions, such as ``"precentral-lh"``, are drawn in the outline of a brain and coloured by lobe.
    NaN entries and channels without a known position are left out.

    Parameters
    ----------
    matrix : array-like
        Real ``(channels, channels)``.
    ch_names : sequence of str
        The channels in order, which are placed by their 10-05 names.
    top : int or None
        How many entries to draw, the largest by size; ``None`` for all.
    directed : bool
        Let all entries count, as arrows from the row to the column. Otherwise only the upper
        triangle does.
    positions : ndarray, optional
        ``(channels, 3)`` from the head's centre, with x to the right and y to the nose, in any
        unit; for regions, in the MRI's metres. They replace the positions of the names.
    ax, limits, label, cmap : optional
        As in :func:`plot_matrix`.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    Even noise has ``top`` largest entries, so a line is no sign of significance. Set the entries
    that fail a test to NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.report import plot_connections
    >>> wpli = np.array([[0.0, 0.6, 0.1], [0.6, 0.0, 0.4], [0.1, 0.4, 0.0]])
    >>> ax = plot_connections(wpli, ["C3", "Fz", "C4"], top=2, label="wPLI")
    >>> ax.collections[0].get_array().tolist()  # the lines' values
    [0.4, 0.6]
    """
    ax = axes_or_new(ax)
    points = head_points(ch_names, positions)
    placed = np.isfinite(points).all(1)
    matrix = np.asarray(matrix, dtype=float)
    rows, columns = strongest(matrix, placed, top, directed)
    values = matrix[rows, columns]
    colours, norm = line_colours(values, limits)
    ends = list(np.stack([points[rows], points[columns]], 1))
    width = 0 if directed else float(np.clip(12 / np.sqrt(len(values) + 1), 0.5, 2))
    lines = LineCollection(ends, array=values, cmap=cmap or colours, norm=norm, linewidths=width)
    if not are_regions(ch_names):
        draw_head(ax)
    ax.add_collection(lines, autolim=False)
    for (start, end), value in zip(ends, values, strict=True) if directed else ():
        # Curved, so that the two directions of a pair do not hide each other.
        style: dict[str, Any] = {"connectionstyle": "arc3,rad=0.12", "shrinkB": 6, "linewidth": 1.4}
        colour = lines.cmap(norm(value))
        arrow = FancyArrowPatch(
            start, end, arrowstyle="-|>", mutation_scale=9, color=colour, **style
        )
        ax.add_artist(arrow)
    if are_regions(ch_names):
        draw_from_above(ax)
        sizes = np.where(np.isin(range(len(points)), [*rows, *columns]), 26, 7)
        ax.scatter(
            points[:, 0], points[:, 1], sizes, lobe_colours(ch_names), linewidths=0, zorder=3
        )
    else:
        _mark_electrodes(ax, points, ch_names, np.union1d(rows, columns))
    if label is not None:
        ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.7)
    return ax
