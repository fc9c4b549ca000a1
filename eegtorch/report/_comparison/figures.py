"""The figures of a comparison, each on one axes and from its tables alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch import stats
from eegtorch.functional import MEASURES
from eegtorch.report._groups import plot_boxes, plot_spectra
from eegtorch.report._matrices import axes_or_new
from eegtorch.report._panels import measure_label
from eegtorch.report._style import Colours, palette

PANEL = ["measure", "band", "condition"]
_MOST_LETTERS_ABREAST = 18
_EFFECTS = {
    "kruskal_wallis": "epsilon squared",
    "friedman": "Kendall's W",
    "spearman": "rank correlation",
    "rank_ancova": "partial rank correlation",
    "sign": "sign-test effect",
}


def named(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def effect_name(table: pd.DataFrame) -> str:
    test = table["test"].iloc[0]
    if test == "rank_ancova" and "group_c" in table:
        return "partial eta squared"
    return _EFFECTS.get(test, "rank-biserial correlation")


def is_debiased(row: pd.Series) -> bool:
    """Whether this row of the tests or markers is of debiased values."""
    return bool(pd.notna(row.get("p_measured")))


def rows_like(table: pd.DataFrame, row: pd.Series, keys: Sequence[str]) -> pd.DataFrame:
    for key in keys:
        table = table[table[key] == row[key]]
    return table


def by_subject(values: pd.DataFrame, row: pd.Series, groups: Sequence[str]) -> pd.DataFrame:
    """What one test was of: a column for each group, or a ``value`` beside the ``score``."""
    rows = rows_like(values, row, [key for key in (*PANEL, "channel", "channel_2") if key in row])
    rows = rows.assign(value=rows["value_debiased" if is_debiased(row) else "value"])
    if "score" in rows:
        return rows[["score", "value"]]
    rows = rows.astype({"subject": str, "group": str})
    return rows.pivot(index="subject", columns="group", values="value").reindex(columns=groups)


def plot_subjects(
    table: pd.DataFrame, row: pd.Series, paired: bool, ax: Axes | None, colours: Colours = None
) -> Axes:
    """Of ``by_subject``."""
    ax = axes_or_new(ax)
    if "score" in row:
        (colour,) = palette([row["score"]], colours).values()
        ax.scatter(table["score"], table["value"], 9, color=colour, linewidths=0)
        ax.set_xlabel(row["score"], parse_math=False)
    else:
        groups = {
            str(name): column if paired else column.dropna() for name, column in table.items()
        }
        plot_boxes(groups, paired=paired, ax=ax, colours=colours)
        if sum(map(len, groups)) > _MOST_LETTERS_ABREAST:
            for label in ax.get_xticklabels():
                label.set(rotation=25, ha="right", rotation_mode="anchor")
    ax.set_ylabel(named(measure_label(row["measure"]), "debiased" if is_debiased(row) else ""))
    return ax


def roc_of(table: pd.DataFrame, row: pd.Series) -> Any:
    """Of ``by_subject``, for a marker."""
    positive = row.get("positive", table.columns[1])
    return stats.roc(table.drop(columns=positive).iloc[:, 0], table[positive])


def effect_matrix(tests: pd.DataFrame, ch_names: Sequence[str]) -> tuple[np.ndarray, bool]:
    """The effects of these pairs, and whether they have a direction."""
    name = tests["measure"].iloc[0]
    directed = name in MEASURES and MEASURES[name].has_arrows
    matrix = np.full((len(ch_names), len(ch_names)), np.nan)
    ends = tuple(pd.Index(ch_names).get_indexer(tests[key]) for key in ("channel", "channel_2"))
    if not directed:
        matrix[ends[::-1]] = tests["effect"]
    matrix[ends] = tests["effect"]
    return matrix, directed


def plot_effects(
    markers: pd.DataFrame, groups: Sequence[str], ax: Axes | None, colours: Colours = None
) -> Axes:
    """A forest plot."""
    ax = axes_or_new(ax, figsize=(7, 1.2 + 0.25 * len(markers)))
    colour_of = palette(["significant", "not significant"], colours, ["#D55E00", "0.45"])
    for place, (_, row) in enumerate(markers.iterrows()):
        colour = colour_of["significant" if row["significant"] else "not significant"]
        edges = row.get("effect_low", np.nan), row.get("effect_high", np.nan)
        ax.plot(edges, [place, place], color=colour, linewidth=1.2)
        face = colour if row["significant"] else "white"
        ax.plot(row["effect"], place, "o", color=colour, markerfacecolor=face, markersize=5)
    names = [named(*place) for place in zip(markers["feature"], markers["condition"], strict=True)]
    ax.set_yticks(range(len(markers)), names, fontsize=8, parse_math=False)
    ax.axvline(0, color="0.3", linewidth=0.8, zorder=1)
    ax.set(xlim=(-0.02 if len(groups) > 2 else -1.02, 1.02), ylim=(len(markers) - 0.4, -0.6))
    title = effect_name(markers)
    if len(groups) == 2:
        title += f"; positive: higher {'with' if 'score' in markers else 'in'} {groups[1]}"
    ax.set_xlabel(title, parse_math=False)
    return ax


def plot_group_spectra(
    spectra: pd.DataFrame, groups: Sequence[str], ax: Axes | None, colours: Colours = None
) -> Axes:
    """Of one condition."""
    members = {"all subjects": spectra}
    if "group" in spectra:
        members = {name: spectra[spectra["group"] == name] for name in groups}
    tables = {
        name: rows.pivot(index="subject", columns="hz", values="power")
        for name, rows in members.items()
    }
    return plot_spectra(tables, np.sort(spectra["hz"].unique()), ax=ax, colours=colours)
