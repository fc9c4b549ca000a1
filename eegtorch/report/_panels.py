"""Parts that the analysis reports share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch.functional import MEASURES, Band
from eegtorch.report._page import Page

_PAGE_INCHES = 9.6
_FEATURES = {
    "tangent_power": "power (tangent space)",
    "tangent_real": "zero-lag coupling (tangent space)",
    "tangent_imag": "lagged coupling (tangent space)",
}


@contextmanager
def panels(
    page: Page,
    name: str,
    caption: str,
    titles: Sequence[str],
    *,
    columns: int | None = None,
    bar: str | None = None,
    aspect: float = 1.05,
    widest: float = 4.0,
    **axes_options: Any,
) -> Iterator[list[Axes]]:
    """A figure with axes for each title. ``bar`` labels one colour bar, for limits they share."""
    count = len(titles)
    columns = columns or (count if count <= 3 else 3 if count in (5, 6, 9) else 4)
    rows, size = -(-count // columns), min(widest, _PAGE_INCHES / columns)
    with page.figure(name, caption, size * columns + 0.8, size * aspect * rows + 0.2) as figure:
        axes = [figure.add_subplot(rows, columns, k + 1, **axes_options) for k in range(count)]
        yield axes
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(title, fontsize=9, pad=20 if ax.name == "polar" else None)
        if bar is not None:
            drawn = [*axes[0].images, *axes[0].collections]
            coloured = next(item for item in drawn if item.get_array() is not None)
            figure.colorbar(coloured, ax=axes, label=bar, shrink=0.7 / rows**0.5, aspect=25)


def measure_label(name: str) -> str:
    """Also of a graph measure, which follows its measure after a space, or of a model's feature."""
    if name in MEASURES:
        return MEASURES[name].label
    if name in _FEATURES:
        return _FEATURES[name]
    for separator in (" ", "_"):
        measure, _, rest = name.partition(separator)
        if measure in MEASURES:
            return f"{MEASURES[measure].label} {rest.replace('_', ' ')}"
    return name.replace("_", " ")


def band_title(band: Band) -> str:
    edges = f"{band.fmin:g}-{band.fmax:g} Hz"
    return edges if band.name == edges else f"{band.name}, {edges}"


def placed_count(positions: np.ndarray) -> int:
    return int(np.isfinite(positions).all(1).sum())


def readable(table: pd.DataFrame, titles: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Without empty columns, and with their ``titles``, or else spaces in the headings."""
    filled = [name for name, column in table.items() if (column.notna() & (column != "")).any()]
    return table[filled].rename(columns=lambda k: (titles or {}).get(k) or k.replace("_", " "))


def _setting(key: str, value: Any) -> str:
    if key == "skew" and isinstance(value, Mapping):
        value = f"{len(value)} delays of up to {1e3 * max(map(abs, value.values())):.2g} ms"
    return f"{key}={value}"


def add_settings(page: Page, settings: Mapping[str, Mapping[str, Any]]) -> None:
    page.heading("Settings", folded=True)
    rows = [
        (group, ", ".join(_setting(*item) for item in values.items() if item[1] is not None))
        for group, values in settings.items()
    ]
    page.table(
        pd.DataFrame([row for row in rows if row[1]], columns=["group", "values"]),
        "As keys of the command. run.json has them all.",
    )
