"""Connectivity as a circle."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch, Patch, Wedge

from eegtorch._channels import MIDLINE, are_regions, positions, side_of_region
from eegtorch._errors import InputError
from eegtorch.anatomy import LOBES, lobe_of
from eegtorch.report._brain.outline import LOBE_COLOURS, NO_LOBE, by_lobe
from eegtorch.report._matrices import axes_or_new, line_colours, strongest
from eegtorch.report._style import Colours, palette

_GAP = 0.7  # between two groups, in the widths of a channel
_RING, _LETTER = 0.06, 0.048  # in radii


def _of_regions(names: Sequence[str]) -> tuple[list[int], list[str]]:
    """Down the right hemisphere and up the left."""
    left = [k for k in by_lobe(names) if side_of_region(names[k]) < 0]
    right, others = ([k for k in by_lobe(names) if side_of_region(names[k]) == s] for s in (1, 0))
    return [*right, *others, *left[::-1]], [lobe_of(name) for name in names]


def _of_electrodes(names: Sequence[str]) -> tuple[list[int], list[str]]:
    """Down the right side and up the left, with the midline at the top and the bottom."""
    x, y, _ = positions(names).T
    rules = [(abs(x) <= MIDLINE) & (y >= -MIDLINE), x > MIDLINE, abs(x) <= MIDLINE, x < 0]
    arcs = np.select(rules, range(4), 4)
    order = np.lexsort([np.nan_to_num(np.where(arcs < 3, -y, y)), arcs])
    return order.tolist(), [("midline", "right", "midline", "left", "")[arc] for arc in arcs]


def _angles(keys: Sequence[Any], top: int) -> tuple[np.ndarray, float]:
    """Clockwise in degrees, with a gap wherever the key changes; and each one's width.

    The first ``top`` of them are centred at the top.
    """
    gaps = _GAP * np.array([key != keys[k - 1] for k, key in enumerate(keys)])
    places, width = np.cumsum(1 + gaps), 360 / (len(keys) + gaps.sum())
    start = places[:top].mean() if top else (1 + gaps[0]) / 2
    return 90 - width * (places - start), width


def _arc(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """It bends further inwards, the further apart its ends are."""
    t, pull = np.linspace(0, 1, 32)[:, None], 0.75 * (1 - np.linalg.norm(end - start) / 2)
    first, second = (1 - t) ** 2 * (1 - t + 3 * t * pull), t**2 * (t + 3 * (1 - t) * pull)
    return first * start + second * end


def _palette(groups: Sequence[str], colours: Colours) -> dict[str, Any]:
    named = [name for name in dict.fromkeys(groups) if name]
    if not set(named) <= set(LOBES):
        return palette(named, colours)
    if isinstance(colours, Mapping):  # The same colours serve a figure with fewer lobes.
        colours = {
            name: colour for name, colour in colours.items() if name in named or name not in LOBES
        }
    lobes = [name for name in LOBES if name in named]
    return palette(lobes, colours, [LOBE_COLOURS[name] for name in lobes])


def plot_circle(
    matrix: np.ndarray,
    ch_names: Sequence[str],
    *,
    ax: Axes | None = None,
    top: int | None = 40,
    directed: bool = False,
    groups: Sequence[str] | None = None,
    colours: Colours = None,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    label: str | None = "",
    legend: bool = True,
) -> Axes:
    """Draw the strongest connections as arcs within a circle of regions or electrodes.

    The left hemisphere is on the left and the front at the top. Regions are sorted by lobe.

    Parameters
    ----------
    matrix, top, directed
        As in :func:`plot_connections`.
    ch_names : sequence of str
        The regions or electrodes in order. Unknown names keep that order.
    groups : sequence of str, optional
        A group for each name, such as its network, to sort and colour by. By default a region's
        lobe, or an electrode's side.
    colours : mapping or sequence, optional
        Matplotlib colours for the groups, by name or in the legend's order.
    cmap : str or Colormap, optional
        The arcs' colour map.
    legend : bool
        Whether to name the groups below the circle.
    ax, limits, label : optional
        As in :func:`plot_matrix`. The axes must not be polar.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    Even noise has ``top`` largest entries. Set those that fail a test to NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.report import plot_circle
    >>> mim = np.array([[0.0, 0.6, 0.1], [0.6, 0.0, 0.4], [0.1, 0.4, 0.0]])
    >>> names = ["precentral-lh", "cuneus-lh", "precentral-rh"]
    >>> ax = plot_circle(mim, names, top=2, colours={"frontal": "teal"}, label="MIM")
    >>> ax.collections[0].get_array().tolist()  # the arcs' values
    [0.4, 0.6]
    """
    names, matrix = [str(name) for name in ch_names], np.asarray(matrix, dtype=float)
    if matrix.shape != (len(names), len(names)) or len(names) < 2:
        raise InputError(
            f"matrix must be square, with a row for each of two names or more; there are "
            f"{len(names)} for the shape {matrix.shape}."
        )
    if ax is not None and ax.name == "polar":
        raise InputError("plot_circle draws on ordinary axes, not on polar ones.")
    order, kinds = _of_regions(names) if are_regions(names) else _of_electrodes(names)
    if groups is not None:
        if len(kinds := [str(group) for group in groups]) != len(names):
            raise InputError(f"groups must have one entry for each of the {len(names)} names.")
        order.sort(key=lambda k: kinds.index(kinds[k]))
    keys = [(kinds[k], groups is None and side_of_region(names[k])) for k in order]
    at_top = next((k for k, key in enumerate(keys) if key[0] != "midline"), 0)
    angles = np.empty(len(names))
    angles[order], width = _angles(keys, at_top)
    points = np.stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))], 1)

    ax, colour_of = axes_or_new(ax, figsize=(7.5, 7)), _palette(kinds, colours)
    rows, columns = strongest(matrix, np.ones(len(names), bool), top, directed)
    values, arcs = matrix[rows, columns], list(map(_arc, points[rows], points[columns]))
    usual, norm = line_colours(values, limits)
    thickness = float(np.clip(12 / np.sqrt(len(values) + 1), 0.5, 2))
    lines = LineCollection(arcs, array=values, cmap=cmap or usual, norm=norm, linewidths=thickness)
    ax.add_collection(lines, autolim=False)
    for arc, value in zip(arcs, values, strict=True) if directed else ():
        tip: dict[str, Any] = {
            "arrowstyle": "-|>",
            "mutation_scale": 10,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        ax.add_artist(FancyArrowPatch(arc[-2], arc[-1], color=lines.cmap(norm(value)), **tip))
    reach = 1 + 2 * _RING + _LETTER * 0.6 * max(map(len, names))
    inches = min(np.multiply(ax.get_position().size, ax.figure.bbox.size)) / ax.figure.dpi
    radius = 72 * inches / (2 * reach)  # in points
    style: dict[str, Any] = {
        "fontsize": min(9, 1.25 * radius * min(np.radians(width), 2 * _LETTER))
    }
    if are_regions(names):
        style["fontsize"] = min(style["fontsize"], 1.15 * radius * _LETTER)
    style |= {"va": "center", "rotation_mode": "anchor", "parse_math": False}
    for name, kind, angle, point in zip(names, kinds, angles, points, strict=True):
        span = angle - 0.45 * width, angle + 0.45 * width
        ax.add_patch(Wedge((0, 0), 1 + _RING, *span, width=_RING, fc=colour_of.get(kind, NO_LOBE)))
        (x, y), is_left = (1 + 1.5 * _RING) * point, point[0] < 0
        ax.text(
            x,
            y,
            name,
            rotation=angle + (180 if is_left else 0),
            ha="right" if is_left else "left",
            **style,
        )
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    if legend and colour_of:
        keyed = [Patch(facecolor=colour) for colour in colour_of.values()]
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.02), "ncols": 3}
        key = ax.legend(keyed, list(colour_of), frameon=False, fontsize=8, **below)
        for text in key.get_texts():
            text.set_parse_math(False)
    if label is not None:
        ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.5)
    return ax
