"""The outline of a brain, and where regions lie in it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from eegtorch._channels import region_of, side_of_region
from eegtorch.anatomy import LOBES, centres_of, lobe_of, outline
from eegtorch.report._style import COLOURS

LOBE_COLOURS = dict(zip(LOBES, (COLOURS[k] for k in (0, 3, 5, 2, 4, 1)), strict=True))
NO_LOBE = "#999999"
_MIDDLE, _HALF_LENGTH = np.array([0, -0.018, 0.014]), 0.085  # metres
_INNER_FACE = 0.027  # Regions nearer to the midline are seen from the inside.
_FRONT_TO_BACK = [name for lobe, members in LOBES.items() for name in (lobe, *members)]
_APART = np.array([1.1, 0.85])  # the four side views, from the figure's middle


def _centres(names: Sequence[str], positions: np.ndarray | None) -> np.ndarray:
    return centres_of(names) if positions is None else np.asarray(positions, float)


def from_above(names: Sequence[str], positions: np.ndarray | None) -> np.ndarray:
    """(names, 2) within ``draw_from_above``."""
    return (_centres(names, positions) - _MIDDLE)[:, :2] / _HALF_LENGTH


def _draw(ax: Axes, edge: np.ndarray) -> None:
    ax.add_patch(Polygon(edge, facecolor="0.96", edgecolor="0.35", linewidth=1, zorder=0))


def draw_from_above(ax: Axes) -> None:
    for side, letter in ((1, "L"), (-1, "R")):
        _draw(ax, (outline("top") * [side, 1] - _MIDDLE[:2]) / _HALF_LENGTH)
        ax.text(-0.75 * side, 0.9, letter, color="0.35", ha="center", fontsize=8)
    ax.set(xlim=(-1.05, 1.05), ylim=(-1.1, 1.1), aspect="equal")
    ax.set_axis_off()


def _in_side_view(points: np.ndarray, side: np.ndarray, row: np.ndarray) -> np.ndarray:
    """y and z, for the hemisphere on this ``side``: from outside in row 1, from inside in -1."""
    y, z = ((points - _MIDDLE[1:]) / _HALF_LENGTH).T
    return np.stack([side * row * y + side * _APART[0], z + row * _APART[1]], 1)


def from_the_sides(names: Sequence[str], positions: np.ndarray | None) -> np.ndarray:
    """(names, 2) within ``draw_from_the_sides``."""
    centres, sides = _centres(names, positions), np.array([side_of_region(n) for n in names])
    return _in_side_view(centres[:, 1:], sides, np.where(abs(centres[:, 0]) < _INNER_FACE, -1, 1))


def draw_from_the_sides(ax: Axes) -> None:
    """The left hemisphere on the left; the outer faces above the inner ones."""
    for side, letter in ((-1, "L"), (1, "R")):
        for row in (1, -1):
            _draw(ax, _in_side_view(outline("side"), np.array(side), np.array(row)))
        ax.text(2.1 * side, -0.05, letter, color="0.35", ha="center", fontsize=8)
    ax.set(xlim=(-2.25, 2.25), ylim=(-1.7, 1.7), aspect="equal")
    ax.set_axis_off()


def by_lobe(names: Sequence[str]) -> list[int]:
    """The order of the left hemisphere and then the right, each from front to back."""

    def place(k: int) -> tuple[int, int]:
        bare, side = region_of(names[k])[:-3], side_of_region(names[k])
        return side, _FRONT_TO_BACK.index(bare) if lobe_of(names[k]) else len(_FRONT_TO_BACK)

    return sorted(range(len(names)), key=place)


def lobe_colours(names: Sequence[str]) -> list[str]:
    return [LOBE_COLOURS.get(lobe_of(name), NO_LOBE) for name in names]
