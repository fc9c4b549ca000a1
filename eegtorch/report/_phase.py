"""The phase-histogram section of the connectivity report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from eegtorch._channels import are_regions
from eegtorch.functional import Band
from eegtorch.report._matrices import axes_or_new, show_matrix
from eegtorch.report._page import Page
from eegtorch.report._panels import band_title, panels, readable
from eegtorch.report._signals import plot_phase_histogram
from eegtorch.report._style import COLOURS, Colours, palette

_CLASS_COLOURS = {
    "volume conduction": COLOURS[1],
    "unconnected": "#dddddd",
    "ambiguous": "#F0E442",
    "connected": COLOURS[0],
}
_TESTS = {"p_rayleigh": "Rayleigh", "p_hodges_ajne": "Hodges-Ajne", "p_rao": "Rao"}
_MOST_ROWS = 20


def _legend(colour_of: Mapping[str, Any] = _CLASS_COLOURS) -> list[Patch]:
    return [Patch(color=colour, label=name) for name, colour in colour_of.items()]


def plot_phase_classes(
    classes: np.ndarray,
    ch_names: Sequence[str],
    *,
    ax: Axes | None = None,
    legend: bool = True,
    colours: Colours = None,
) -> Axes:
    """Draw each pair's phase-histogram class as a matrix of four colours.

    Parameters
    ----------
    classes : array-like of str
        ``(channels, channels)`` of "volume conduction", "unconnected", "ambiguous" and
        "connected". Any other entry stays blank.
    ch_names, ax
        As in :func:`plot_matrix`.
    legend : bool
        Whether to name the colours beside the axes.
    colours : mapping or sequence, optional
        Matplotlib colours for the four classes, by name or in order.

    Returns
    -------
    Axes
        Those drawn on.

    References
    ----------
    Kušan 2022

    Examples
    --------
    >>> from eegtorch.data.simulators import kuramoto
    >>> from eegtorch.report import plot_phase_classes
    >>> made = kuramoto(groups=[4], conduction=2, seconds=1)
    >>> ax = plot_phase_classes(made.truth["pair_class"], made.recording.ch_names)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['volume conduction', 'unconnected', 'ambiguous', 'connected']
    """
    ax = axes_or_new(ax)
    codes = np.select([np.asarray(classes) == name for name in _CLASS_COLOURS], range(4), np.nan)
    colour_of = palette(_CLASS_COLOURS, colours, _CLASS_COLOURS.values())
    show_matrix(
        ax, codes, ch_names, cmap=ListedColormap(list(colour_of.values())), vmin=-0.5, vmax=3.5
    )
    if legend:
        ax.legend(handles=_legend(colour_of), loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _commonest_classes(table: pd.DataFrame, ch_names: Sequence[str]) -> np.ndarray:
    a, b = (pd.Index(ch_names).get_indexer(table[key]) for key in ("channel_a", "channel_b"))
    votes = np.zeros((len(ch_names), len(ch_names), len(_CLASS_COLOURS)))
    np.add.at(votes, (a, b, pd.Index(list(_CLASS_COLOURS)).get_indexer(table["class"])), 1)
    votes = votes + votes.swapaxes(0, 1)
    return np.where(votes.any(-1), np.array(list(_CLASS_COLOURS))[votes.argmax(-1)], "")


def _add_examples(page: Page, table: pd.DataFrame) -> None:
    first = table[table["file"] == table["file"].iloc[0]]
    ranked = [first[first["class"] == name].sort_values("resultant") for name in _CLASS_COLOURS]
    ranked = [rows for rows in ranked if len(rows)]
    examples = [rows.iloc[len(rows) // 2] for rows in ranked]
    examples += [rows.iloc[-1] for rows in ranked]
    has_long_names = are_regions([first["channel_a"].iloc[0]])
    dash, aspect = (" -\n", 1.45) if has_long_names else (" - ", 1.2)
    titles = [
        f"{row['class']}\n{row['channel_a']}{dash}{row['channel_b']}, {row['band']}\n"
        f"R {row['resultant']:.2f}, m {round(row['mean_degrees'])}°, wPLI {row['wpli']:.2f}"
        for row in examples
    ]
    caption = (
        f"Phase differences in {Path(first['file'].iloc[0]).name}: each class's pair with the "
        "median R (top) and the largest R (bottom). Bars are fractions of the samples, the dashed "
        "ring is the uniform level and the line is the mean direction m."
    )
    with panels(
        page, "phase histograms", caption, titles, columns=len(ranked), aspect=aspect, polar=True
    ) as axes:
        for ax, row in zip(axes, examples, strict=True):
            shares = row.filter(like="bin_").to_numpy(float)
            plot_phase_histogram(shares, mean_degrees=row["mean_degrees"], ax=ax)


def add_phase(
    page: Page, table: pd.DataFrame, ch_names: Sequence[str], bands: Sequence[Band], alpha: float
) -> None:
    page.heading("Phase histograms", folded=True)
    page.text(
        "Pairs are classed by the histogram of their phase difference (Kušan 2022): a peak at 0° "
        "or 180° is volume conduction, no peak is unconnected, and a peak elsewhere is connected, "
        "or ambiguous if its mean lies close to 0° or 180°. The thresholds were set for minutes of "
        "signal; in a few seconds, chance alone makes peaks."
    )
    by_band = [table[table["band"] == band.name] for band in bands]
    rows = [
        {"band": band_title(band)}
        | {name: f"{(part['class'] == name).mean():.1%}" for name in _CLASS_COLOURS}
        | {name: f"{(part[key] <= alpha).mean():.1%}" for key, name in _TESTS.items()}
        | {"independent samples": round(part["effective_n"].median())}
        for band, part in zip(bands, by_band, strict=True)
    ]
    page.table(
        pd.DataFrame(rows),
        f"The percentage of pairs in each class, and with p ≤ {alpha:g} (uncorrected) in each "
        "test of uniformity. The tests count only independent samples, whose median number is "
        "given.",
    )
    caption = "Each pair's class; with several recordings, its commonest class."
    with panels(page, "phase classes", caption, [band_title(band) for band in bands]) as axes:
        for ax, part in zip(axes, by_band, strict=True):
            plot_phase_classes(_commonest_classes(part, ch_names), ch_names, ax=ax, legend=False)
        place: dict[str, Any] = {"loc": "outside lower center", "ncols": 4 if len(bands) > 1 else 2}
        axes[0].figure.legend(handles=_legend(), **place)
    _add_examples(page, table)
    flagged = table[table["misleading_wpli"]]
    if len(flagged):
        shown = flagged.nlargest(_MOST_ROWS, "wpli")
        shown = shown.assign(file=[Path(name).name for name in shown["file"]])
        columns = ["file", "cue", "band", "channel_a", "channel_b", "resultant", "mean_degrees"]
        page.table(
            readable(shown[[*columns, "wpli"]]),
            f"In {len(flagged):,} of {len(table):,} cases wPLI is high for a narrow peak just off "
            "0° or 180°, which may be volume conduction. These are the highest.",
        )
