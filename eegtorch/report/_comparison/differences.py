"""The section of a comparison's report on single pairs and channels."""

import re
from typing import Any

import pandas as pd

from eegtorch._channels import are_regions
from eegtorch.functional import MEASURES
from eegtorch.report._brain.circle import plot_circle
from eegtorch.report._comparison.figures import PANEL, effect_matrix, effect_name, named
from eegtorch.report._comparison.findings import (
    DOUBTS,
    MOST_ROWS,
    Findings,
    add_boxes,
    for_reading,
    place_of,
)
from eegtorch.report._comparison.result import Comparison
from eegtorch.report._matrices import head_points
from eegtorch.report._page import Page
from eegtorch.report._panels import panels, placed_count, readable
from eegtorch.report._results.choosing import plot_pairs
from eegtorch.report._signals import plot_topography

_MOST_HEADS, _MOST_BOXES = 8, 8


def _significant_only(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(effect=tests["effect"].where(tests["significant"]))


def _add_heads(page: Page, name: str, result: Comparison, tests: pd.DataFrame, passed: str) -> None:
    every = [rows for _, rows in tests.groupby(PANEL, sort=False) if rows["significant"].any()]
    ranked = sorted(range(len(every)), key=lambda k: -every[k]["significant"].sum())
    shown = [every[k] for k in sorted(ranked[:_MOST_HEADS])]
    of_pairs, names, positions = (tests["channel_2"] != "").any(), result.ch_names, result.positions
    n_placed = placed_count(head_points(names, positions))
    if not shown or not (of_pairs or n_placed):
        return
    titles = [
        f"{rows['feature'].iloc[0]}\n"
        + named(rows["condition"].iloc[0], f"{rows['significant'].sum()} of {len(rows)}")
        for rows in shown
    ]
    caption = f"Pairs {passed}." if of_pairs else f"Effects, with stars on channels {passed}."
    style: dict[str, Any] = {"limits": (0, tests["effect"].max()), "label": None}
    if len(result.groups) == 2:
        word, style["limits"] = "with" if "score" in tests else "in", (-1, 1)
        caption += (
            f" Red: higher {word} {result.groups[1]}. Blue: higher {word} {result.groups[0]}."
        )
    if len(every) > len(shown):
        caption += f" These are the {len(shown)} maps with the most, of {len(every)}."
    name = f"{name} {'pairs' if of_pairs else 'channels'}"
    with panels(page, name, caption, titles, bar=effect_name(tests), aspect=1.15) as axes:
        for ax, rows in zip(axes, shown, strict=True):
            if not of_pairs:
                stars = {"marked": rows["significant"], "positions": positions}
                plot_topography(rows["effect"], names, ax=ax, **stars, **style)
                continue
            matrix, directed = effect_matrix(_significant_only(rows), names)
            kind, every_pair = ("head", {"top": None}) if n_placed > 1 else ("matrix", {})
            plot_pairs(kind, matrix, names, positions, directed, ax=ax, **every_pair, **style)
    if of_pairs:
        fullest = every[ranked[0]]
        matrix, directed = effect_matrix(_significant_only(fullest), names)
        what = named(fullest["feature"].iloc[0], fullest["condition"].iloc[0])
        caption = f"{what}: the largest effects of the pairs {passed}."
        size = (7.5, 7) if are_regions(names) else (5.2, 4.4)
        with page.figure(f"{name} circle", caption, *size) as figure:
            style |= {"label": effect_name(tests), "directed": directed}
            plot_circle(matrix, names, ax=figure.add_subplot(), **style)


def _add_regions(page: Page, result: Comparison, rule: str, caption: str) -> None:
    if not len(result.regions):
        return
    table = result.regions[result.regions["rule"] == rule]
    cells = [f"{a:.0%} / {b:.0%}" for a, b in table[["share_a_higher", "share_b_higher"]].values]
    wide = table.assign(cell=cells).pivot(index=PANEL, columns="region", values="cell")
    whole = table[(table["region"] == "all") & (table["a_higher"] + table["b_higher"] > 0)]
    if len(whole):
        whole = whole.iloc[(-whole["share_a_higher"] - whole["share_b_higher"]).argsort()]
        wide = wide.loc[pd.MultiIndex.from_frame(whole[PANEL]), table["region"].unique()]
        shown = wide.reset_index().assign(
            measure=lambda t: t["measure"].map(lambda m: MEASURES[m].label)
        )
        page.table(readable(shown), caption)


def _add_smallest(page: Page, findings: Findings, tests: pd.DataFrame) -> None:
    page.heading("The smallest p-values", folded=True)
    result, ranked = findings.result, tests.sort_values("p", kind="stable")
    caption = "The smallest p-values. Being chosen for that, they overstate the differences."
    add_boxes(page, "smallest p", result, ranked.head(_MOST_BOXES), caption)
    medians = [name for name in tests if re.fullmatch("median(_.)?", name)]
    columns = ["feature", "condition", "where", *medians, "effect", "cohens_d", "p"]
    columns += ["p_fdr", "p_max", "p_network", "p_without_outliers", *DOUBTS]
    top = ranked.head(MOST_ROWS)
    page.table(
        for_reading(top.assign(where=top.apply(place_of, axis=1)), columns, result.groups),
        f"The {len(top)} smallest p-values of tests.csv. The medians are as measured.",
    )
    if "shapiro_p_a" in tests:
        skewed = (tests[["shapiro_p_a", "shapiro_p_b"]].min(axis=1) <= findings.alpha).mean()
        page.text(
            f"Shapiro-Wilk rejects normality in one group or both in {skewed:.0%} of these tests. "
            "The rank tests do not assume it; Cohen's d is easier to read where it holds."
        )


def add_tests(page: Page, findings: Findings) -> None:
    page.heading("Pairs and channels")
    result, alpha = findings.result, findings.alpha
    local = result._first_tests.query("channel != ''")
    tests, is_pair = local.dropna(subset="p"), local["channel_2"] != ""
    counts = {key: (tests[key] <= alpha).sum() for key in ("p", "p_fdr", "p_max")}
    page.text(
        f"Of {len(tests):,} tests, {counts['p']:,} have p ≤ {alpha:g}, where chance alone "
        f"would give about {alpha * len(tests):,.0f}. The FDR correction leaves "
        f"{counts['p_fdr']:,} and the max-statistic correction {counts['p_max']:,}."
    )
    on_head = local["measure"].map(lambda name: MEASURES[name].kind != "group")
    if are_regions(result.ch_names):
        on_head |= local[["channel", "channel_2"]].isin(result.ch_names).all(axis=1)
    reading = f"the fraction higher in {result.groups[0]} / in {result.groups[1]}, by hemisphere."
    if findings.correction != "none":
        for kind in (local[is_pair & on_head], local[~is_pair]):
            _add_heads(page, "significant", result, kind, "that are significant after correction")
        _add_regions(page, result, findings.correction, f"Significant after correction: {reading}")
    end = "_without_outliers" if "outliers" in local else ""
    rule = "uncorrected" + end.replace("_", " ")
    passed = f"with p ≤ {alpha:g}, {rule}"
    if end or findings.correction == "none" or not tests["significant"].any():
        lax = local.assign(significant=local[f"p{end}"] <= alpha, effect=local[f"effect{end}"])
        for kind in (lax[is_pair & on_head], lax[~is_pair]):
            _add_heads(page, "uncorrected", result, kind, f"{passed}, so some by chance")
        _add_regions(page, result, rule, f"Tests {passed}: {reading}")
    _add_smallest(page, findings, tests)
