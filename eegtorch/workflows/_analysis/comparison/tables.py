"""The tables of a comparison, from each subject's features."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch.stats import REGIONS, rank_test
from eegtorch.workflows._analysis.comparison.design import Design
from eegtorch.workflows._analysis.comparison.study import Study

PANEL = ["measure", "band", "condition"]


@dataclass(frozen=True, eq=False)
class Sample:
    """``a`` and ``b`` are (subjects, features) of the two sides; ``index`` names the features."""

    index: pd.DataFrame
    a: np.ndarray
    b: np.ndarray

    @property
    def panels(self) -> list[np.ndarray]:
        """The features of each measure, band and condition."""
        number = self.index.groupby(PANEL, sort=False).ngroup().to_numpy()
        return [np.flatnonzero(number == k) for k in range(number.max() + 1)]

    def medians(self) -> "Sample":
        """Each subject's median over the pairs or channels of each panel."""
        panels = self.panels
        index = self.index.loc[[rows[0] for rows in panels], [*PANEL, "feature"]]
        a, b = (
            np.stack([stats.quartiles(values[:, rows].T)[1] for rows in panels], 1)
            for values in (self.a, self.b)
        )
        return Sample(index.reset_index(drop=True), a, b)


def _corrected(sample: Sample, p: np.ndarray, design: Design, study: Study) -> dict[str, Any]:
    p_fdr, p_max = np.empty((2, len(p)))
    draws = {"permutations": study.permutations, "seed": study.seed}
    families = sample.panels if study.family == "panel" else []
    # A table of medians has one row a panel, and is corrected as a whole.
    for rows in families if "channel" in sample.index and families else [np.arange(len(p))]:
        p_fdr[rows] = stats.fdr(p[rows])
        a, b = sample.a[:, rows], sample.b[:, rows]
        p_max[rows] = stats.max_statistic(a, b, test=design.test, **draws)
    return {"p_fdr": p_fdr, "p_max": p_max}


def _without_outliers(sample: Sample, design: Design, study: Study) -> dict[str, Any]:
    a, b = stats.drop_outliers(sample.a), stats.drop_outliers(sample.b)
    dropped = np.isnan(np.vstack([a, b])) & ~np.isnan(np.vstack([sample.a, sample.b]))
    names, test = np.concatenate(design.subjects), rank_test(a, b, design.test, method=study.method)
    return {
        "outliers": ["; ".join(dict.fromkeys(names[column])) for column in dropped.T],
        "effect_without_outliers": test.effect,
        "p_without_outliers": test.p,
    }


def _higher(effect: np.ndarray, design: Design) -> np.ndarray:
    return np.select([effect < 0, effect > 0], design.sides, "")


def uncorrected_column(study: Study) -> str:
    return "p_without_outliers" if study.drop_outliers else "p"


def tests_table(sample: Sample, design: Design, study: Study) -> pd.DataFrame:
    """Corrections always count every subject: dropping outliers would make them too lenient."""
    a, b = sample.a, sample.b
    test = rank_test(a, b, design.test, method=study.method)
    columns: dict[str, Any] = {"group_a": design.sides[0], "group_b": design.sides[1]}
    for side, values in (("a", a), ("b", b)):
        low, median, high = stats.quartiles(values)
        columns |= {f"n_{side}": (~np.isnan(values)).sum(0), f"median_{side}": median}
        columns |= {f"q1_{side}": low, f"q3_{side}": high}
        columns[f"shapiro_p_{side}"] = stats.shapiro_wilk(values)
    if design.paired:
        columns["shapiro_p_difference"] = stats.shapiro_wilk(b - a)
    columns |= {"test": design.test, "higher": _higher(test.effect, design), "effect": test.effect}
    columns |= {"cohens_d": stats.cohens_d(a, b, paired=design.paired), "z": test.z, "p": test.p}
    columns |= _corrected(sample, test.p, design, study)
    if study.drop_outliers:
        columns |= _without_outliers(sample, design, study)
    decisive = uncorrected_column(study) if study.correction == "none" else f"p_{study.correction}"
    return sample.index.assign(**columns, significant=columns[decisive] <= study.alpha)


def _roc_row(a: np.ndarray, b: np.ndarray, design: Design, study: Study) -> dict[str, Any]:
    if min((~np.isnan(x)).sum() for x in (a, b)) < 2:
        return {}
    curve, held_out = stats.roc(a, b), stats.cross_validated_roc(a, b, paired=design.paired)
    row: dict[str, Any] = {"b_is": "above" if curve.higher else "below", "cutoff": curve.cutoff}
    for name, value in held_out._asdict().items():
        row |= {name: getattr(curve, name), f"{name}_cv": value}
    if study.drop_outliers:
        row["auc_without_outliers"] = stats.roc(stats.drop_outliers(a), stats.drop_outliers(b)).auc
    return row


def markers_table(medians: Sample, design: Design, study: Study) -> pd.DataFrame:
    """Tests and ROC of the medians, with the second side as the positive class."""
    rows = [_roc_row(a, b, design, study) for a, b in zip(medians.a.T, medians.b.T, strict=True)]
    return tests_table(medians, design, study).join(pd.DataFrame(rows))


def regions_table(tests: pd.DataFrame, study: Study) -> pd.DataFrame:
    """How many pairs or channels are higher on each side, over the head and by hemisphere."""
    raw = uncorrected_column(study)
    rules = {
        "uncorrected" + " without outliers" * study.drop_outliers: (raw, f"effect{raw[1:]}"),
        "fdr": ("p_fdr", "effect"),
        "max": ("p_max", "effect"),
    }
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


def subjects_table(medians: Sample, design: Design) -> pd.DataFrame:
    tables = [
        medians.index.assign(group=side, subject=subject, value=row)
        for side, subjects, values in zip(
            design.sides, design.subjects, (medians.a, medians.b), strict=True
        )
        for subject, row in zip(subjects, values, strict=True)
    ]
    return pd.concat(tables, ignore_index=True).dropna(subset="value")


def side_by_side(tests: list[pd.DataFrame], design: Design) -> pd.DataFrame:
    """A row for each feature: the first analysis's medians, and each repetition's p."""
    names = [key for key in ("condition", "channel", "channel_2") if tests[0][key].ne("").any()]
    table = tests[0][[*names, "feature"]].copy()
    for side, letter in zip(design.sides, "ab", strict=True):
        table[f"median_{side}"] = tests[0][f"median_{letter}"]
    for variant in tests:
        length, noise = variant.loc[0, ["n_per_seg", "noise"]]
        if noise == "none":
            table["p" if pd.isna(length) else f"p_{length}"] = variant["p"]
            continue
        for side, letter in zip(design.sides, "ab", strict=True):
            table[f"median_{side} with {noise}"] = variant[f"median_{letter}"]
        table[f"p with {noise}"] = variant["p"]
    order = tests[0].groupby(["condition", "channel", "channel_2"], sort=False).ngroup()
    return table.iloc[order.argsort(kind="stable")].reset_index(drop=True)
