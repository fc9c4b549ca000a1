"""What the results' ``plot`` methods share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.report._brain.circle import plot_circle
from eegtorch.report._matrices import plot_connections, plot_matrix

OF_PAIRS = ("matrix", "head", "circle")


def choice(kind: str, given: str | None, options: Iterable[str]) -> str:
    """By default the first."""
    if not (names := list(dict.fromkeys(options))):
        raise InputError(f"This result has no {kind} to plot.")
    name = names[0] if given is None else given
    check_choice(kind, name, names)
    return name


def rows_with(table: pd.DataFrame, **wanted: str | None) -> pd.DataFrame:
    """Those with each value that is given."""
    for column, value in wanted.items():
        if value is not None:
            table = table[table[column] == choice(column, value, table[column])]
    return table


def refuse(kind: str, **given: Any) -> None:
    if names := [name for name, value in given.items() if value is not None]:
        raise InputError(f"The plot {kind!r} takes no {names[0]}; leave it out.")


def plot_pairs(
    kind: str,
    matrix: np.ndarray,
    ch_names: Sequence[str],
    positions: np.ndarray | None,
    directed: bool,
    **style: Any,
) -> Axes:
    """``kind`` is one of ``OF_PAIRS``."""
    if kind == "matrix":
        return plot_matrix(matrix, ch_names, **style)
    if kind == "circle":
        return plot_circle(matrix, ch_names, directed=directed, **style)
    style.setdefault("positions", positions)
    return plot_connections(matrix, ch_names, directed=directed, **style)
