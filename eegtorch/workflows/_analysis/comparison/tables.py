"""The tables of a comparison, from each subject's features."""

from itertools import combinations
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch._arrays import mean_of_known
from eegtorch.stats import REGIONS, rank_test
from eegtorch.workflows._analysis.comparison.bias import Measurement, is_coupling
from eegtorch.workflows._analysis.comparison.design import Design
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._analysis.comparison.testing import (
    PANEL,
    Sample,
    corrected,
    effect_interval,
    tested,
)


def _without_outliers(sample: Sample, design: Design, study: Study) -> dict[str, Any]:
    a, b = map(stats.drop_outliers, sample.sides)
    dropped = np.isnan(np.vstack([a, b])) & ~np.isnan(np.vstack(sample.sides))
    names, test = np.concatenate(design.subjects), rank_test(a, b, design.test, method=study.method)
    return {
        "outliers": ["; ".join(dict.fromkeys(names[column])) for column in dropped.T],
        "effect_without_outliers": test.effect,
        "p_without_outliers": test.p,
    }


def _higher(sample: Sample, effect: np.ndarray, design: Design) -> np.ndarray:
    """Of several sides, the one with the highest mean rank."""
    if len(design.groups) == 2:
        return np.select([effect < 0, effect > 0], design.groups, "")
    if design.paired:
        ranks = list(stats.ranks(np.stack(sample.sides)))
    else:
        sizes = np.cumsum([len(values) for values in sample.sides])
        ranks = np.split(stats.ranks(np.vstack(sample.sides)), sizes[:-1])
    highest = np.nan_to_num([mean_of_known(side_ranks) for side_ranks in ranks]).argmax(0)
    return np.where(effect > 0, np.array(design.sides)[highest], "")


def _described(sample: Sample, design: Design) -> dict[str, Any]:
    ends = design.ends
    columns: dict[str, Any] = {
        f"group{end}" if end else "score": side
        for end, side in zip(ends, design.sides, strict=True)
    }
    for end, values in zip(ends, sample.sides, strict=True):
        low, median, high = stats.quartiles(values)
        columns |= {f"n{end}": (~np.isnan(values)).sum(0), f"median{end}": median}
        columns |= {f"q1{end}": low, f"q3{end}": high}
        if len(design.sides) == 2:
            columns[f"shapiro_p{end}"] = stats.shapiro_wilk(values)
    if design.paired and len(design.sides) == 2:
        columns["shapiro_p_difference"] = stats.shapiro_wilk(sample.sides[1] - sample.sides[0])
    return columns


def _with_interval(name: str, values: np.ndarray, edges: np.ndarray) -> dict[str, Any]:
    return {name: values, f"{name}_low": edges[0], f"{name}_high": edges[1]}


def uncorrected_column(study: Study) -> str:
    return "p_without_outliers" if study.drop_outliers else "p"


def _of_bias(measurement: Measurement, design: Design, study: Study) -> dict[str, Any]:
    """The floors and the debiased values, and the test that does not decide."""
    columns: dict[str, Any] = {}
    for end, floors, values in zip(
        design.ends, measurement.floors.sides, measurement.debiased.sides, strict=True
    ):
        columns[f"floor{end}"] = stats.quartiles(floors)[1]
        columns[f"median{end}_debiased"] = stats.quartiles(values)[1]
    kind, other = (
        ("measured", measurement.measured)
        if measurement.debias
        else ("debiased", measurement.debiased)
    )
    test = tested(other, design, study)
    columns |= {f"effect_{kind}": test.effect, f"p_{kind}": test.p}
    return {key: np.where(is_coupling(measurement.index), x, np.nan) for key, x in columns.items()}


def tests_table(measurement: Measurement, design: Design, study: Study) -> pd.DataFrame:
    """Corrections always count every subject: dropping outliers would make them too lenient."""
    sample = measurement.tested
    test, columns = tested(sample, design, study), _described(measurement.measured, design)
    columns |= {"test": design.test_name, "higher": _higher(sample, test.effect, design)}
    columns |= _with_interval("effect", test.effect, effect_interval(sample, design))
    if len(design.sides) == 2:
        a, b = sample.sides
        d = stats.cohens_d(a, b, paired=design.paired)
        columns |= _with_interval("cohens_d", d, stats.cohens_d_interval(d, a, b, design.paired))
    columns |= {"z": test.z, "p": test.p} | corrected(sample, test.p, design, study)
    if study.drop_outliers:
        columns |= _without_outliers(sample, design, study)
    decisive = uncorrected_column(study) if study.correction == "none" else f"p_{study.correction}"
    columns["significant"] = columns[decisive] <= study.alpha
    if study.has_coupling:
        columns |= _of_bias(measurement, design, study)
    return sample.index.assign(**columns)


def _roc_row(a: np.ndarray, b: np.ndarray, design: Design, study: Study) -> dict[str, Any]:
    if min((~np.isnan(x)).sum() for x in (a, b)) < 2:
        return {}
    sides = design.positive_last([a, b])
    curve, held_out = stats.roc(*sides), stats.cross_validated_roc(*sides, paired=design.paired)
    b_is_higher = curve.higher == (sides[1] is b)
    row: dict[str, Any] = {"b_is": "above" if b_is_higher else "below", "cutoff": curve.cutoff}
    for name, value in held_out._asdict().items():
        row |= {name: getattr(curve, name), f"{name}_cv": value}
    lower, upper = (a, b) if b_is_higher else (b, a)
    edges = stats.auc_interval(lower[:, None], upper[:, None], design.paired)
    row["auc_low"], row["auc_high"] = edges[:, 0]
    if study.drop_outliers:
        row["auc_without_outliers"] = stats.roc(stats.drop_outliers(a), stats.drop_outliers(b)).auc
    return row | {"positive": design.positive_last(design.sides)[1]}


def markers_table(medians: Measurement, design: Design, study: Study) -> pd.DataFrame:
    """Tests and ROC of the medians."""
    table = tests_table(medians, design, study)
    if len(design.sides) != 2:
        return table
    each = zip(*(values.T for values in medians.tested.sides), strict=True)
    return table.join(pd.DataFrame([_roc_row(a, b, design, study) for a, b in each]))


def post_hoc_table(
    sample: Sample, table: pd.DataFrame, design: Design, study: Study
) -> pd.DataFrame:
    """Every two sides, for the ``sample`` whose tests of all sides the ``table`` has."""
    parts = []
    for first, second in combinations(range(len(design.sides)), 2):
        two = design.between(first, second)
        two_sides = Sample(sample.index, (sample.sides[first], sample.sides[second]))
        test = tested(two_sides, two, study)
        names = {"group_a": two.sides[0], "group_b": two.sides[1]}
        higher = _higher(two_sides, test.effect, two)
        effect = _with_interval("effect", test.effect, effect_interval(two_sides, two))
        parts.append(sample.index.assign(**names, higher=higher, **effect, p=test.p))
    for part, p in zip(parts, stats.holm(np.stack([part["p"] for part in parts])), strict=True):
        part["p_holm"] = p
        part["significant"] = (p <= study.alpha) & table["significant"].to_numpy()
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def networks_table(tests: pd.DataFrame) -> pd.DataFrame:
    """A row for each component of the network-based statistic, the least likely first."""
    rows = [
        pairs.iloc[0][["network", *PANEL, "feature"]].to_dict()
        | {"higher": pairs["higher"].mode()[0], "pairs": len(pairs)}
        | {"channels": "; ".join(pd.unique(pairs[["channel", "channel_2"]].to_numpy().ravel()))}
        | {"p": pairs["p_network"].iloc[0], "significant": pairs["significant"].iloc[0]}
        | {"also_differs": max(pairs["also_differs"], key=len), "survive": pairs["survives"].sum()}
        for _, pairs in tests[tests["network"] > 0].groupby("network")
    ]
    columns = ["network", *PANEL, "feature", "higher", "pairs", "channels", "p", "significant"]
    columns += ["also_differs", "survive"]
    return pd.DataFrame(rows, columns=columns).sort_values("p", kind="stable", ignore_index=True)


def regions_table(tests: pd.DataFrame, study: Study) -> pd.DataFrame:
    """How many pairs or channels are higher on each side, over the head and by hemisphere."""
    raw = uncorrected_column(study)
    rules = {
        "uncorrected without outliers" if study.drop_outliers else "uncorrected": (
            raw,
            f"effect{raw[1:]}",
        ),
        "fdr": ("p_fdr", "effect"),
        "max": ("p_max", "effect"),
    }
    if study.correction == "network":
        rules["network"] = "p_network", "effect"
    rows = []
    for key, panel in tests[tests["channel"] != ""].groupby(PANEL, sort=False):
        tested, regions = panel["p"].notna().to_numpy(), panel["region"].to_numpy()
        for rule, (p, effect) in rules.items():
            sign = (np.sign(panel[effect]) * (panel[p] <= study.alpha)).to_numpy()
            for region in ("all", *REGIONS):
                if len(part := sign[tested & ((regions == region) | (region == "all"))]):
                    rows.append((*key, rule, region, len(part), sum(part < 0), sum(part > 0)))
    table = pd.DataFrame(rows, columns=[*PANEL, "rule", "region", "tests", "a_higher", "b_higher"])
    return table.assign(
        **{f"share_{s}_higher": table[f"{s}_higher"] / table["tests"] for s in "ab"}
    )


def side_by_side(tests: list[pd.DataFrame], design: Design) -> pd.DataFrame:
    """A row for each feature: the first analysis's medians, and each repetition's p."""
    names = [key for key in ("condition", "channel", "channel_2") if tests[0][key].ne("").any()]
    table = tests[0][[*names, "feature"]].copy()
    medians = {} if design.by_score else dict(zip(design.sides, ascii_lowercase, strict=False))
    for side, letter in medians.items():
        table[f"median_{side}"] = tests[0][f"median_{letter}"]
    for variant in tests:
        length, noise = variant.loc[0, ["n_per_seg", "noise"]]
        if noise == "none":
            table["p" if pd.isna(length) else f"p_{length}"] = variant["p"]
            continue
        for side, letter in medians.items():
            table[f"median_{side} with {noise}"] = variant[f"median_{letter}"]
        table[f"p with {noise}"] = variant["p"]
    order = tests[0].groupby(["condition", "channel", "channel_2"], sort=False).ngroup()
    return table.iloc[order.argsort(kind="stable")].reset_index(drop=True)
