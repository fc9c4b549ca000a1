"""The colours and the look of the figures."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any, TypeAlias

from matplotlib.colors import is_color_like
from matplotlib.rcsetup import cycler

from eegtorch._checks import check_choice
from eegtorch._errors import InputError

Colours: TypeAlias = Mapping[str, Any] | Sequence[Any] | None
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS: tuple[str, ...] = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
STYLE: Any = {
    "text.parse_math": False,  # a "$" in a user's label stays text
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "legend.frameon": False,
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "eegtorch",  # the same figure gives the same file
}


def palette(
    names: Iterable[str], colours: Colours, usual: Iterable[Any] = COLOURS
) -> dict[str, Any]:
    """A colour for each name: the user's, by name or in order, or else the ``usual`` one."""
    names = list(names)
    chosen = dict(zip(names, cycle(usual), strict=False))
    if isinstance(colours, Mapping):
        for name in colours:
            check_choice("name in colours", name, names)
        chosen |= colours
    elif colours is not None:
        in_order = [colours] if is_color_like(colours) else colours
        chosen |= zip(names, cycle(in_order), strict=False)
    for colour in chosen.values():
        if not is_color_like(colour):
            raise InputError(f"{colour!r} is no colour; give one such as 'teal' or '#0072B2'.")
    return chosen
