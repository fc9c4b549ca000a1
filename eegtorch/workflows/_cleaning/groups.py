"""Whether the cleaning took more from one group than from another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegtorch import stats
from eegtorch.data import Entry, natural_key
from eegtorch.report import REMOVED, Grouping
from eegtorch.workflows._shared.notes import Notes

_ALPHA, _MOST_GROUPS = 0.05, 8
# Gaps between the groups' means that matter even if too few subjects keep p above that.
_LARGE = {
    "lost": 0.2,
    "channels_interpolated": 2,
    "components_removed": 2,
    "variance_removed": 0.25,
    "notched": 0.75,
}


def _p(by_subject: pd.DataFrame) -> float:
    """Of ``(subjects, groups)``: a paired test if most subjects are in every group."""
    from scipy.stats import kruskal

    complete = by_subject.dropna().to_numpy(float).T
    if 2 * complete.shape[1] > len(by_subject):
        if not np.ptp(complete, axis=0).any():
            return 1.0
        if len(complete) == 2:
            return float(stats.signed_rank_test(*complete).p)
        return float(stats.Friedman(complete[..., None]).test().p[0])
    groups = [column.dropna().to_numpy(float) for _, column in by_subject.items()]
    if not np.ptp(np.concatenate(groups)):
        return 1.0
    return float(stats.rank_sum_test(*groups).p if len(groups) == 2 else kruskal(*groups).pvalue)


def _grouping(by: str, members: list[str | None], quality: pd.DataFrame) -> Grouping | None:
    table = quality.assign(group=members, notched=quality["notch_hz"].notna())
    table = table[table["lost"].notna()].astype(dict.fromkeys(REMOVED, float))
    names = sorted(table["group"].dropna().unique(), key=natural_key)
    if not 2 <= len(names) <= _MOST_GROUPS:
        return None
    # A subject counts once in a group, however many recordings they have.
    means = table.groupby(["subject", "group"])[list(REMOVED)].mean()
    values = {key: means[key].unstack()[names] for key in REMOVED}
    return Grouping(by, members, values, {key: _p(by_group) for key, by_group in values.items()})


def groupings_of(entries: Sequence[Entry], quality: pd.DataFrame) -> list[Grouping]:
    """By label, and by condition if that divides the recordings otherwise."""
    labels, conditions = [e.label for e in entries], [e.condition for e in entries]
    groupings = [_grouping("label", labels, quality)]
    if not len(set(labels)) == len(set(conditions)) == len({*zip(labels, conditions, strict=True)}):
        groupings.append(_grouping("condition", conditions, quality))
    return [grouping for grouping in groupings if grouping]


def warn_of_differences(grouping: Grouping, notes: Notes) -> None:
    differences = []
    for key, (title, form) in REMOVED.items():
        means, p = grouping.values[key].mean(), grouping.p[key]
        if p < _ALPHA or np.ptp(means) >= _LARGE[key]:
            each = ", ".join(f"{name} {mean:{form}}" for name, mean in means.items())
            differences.append(f"{title} ({each}; p = {p:.2g})")
    if differences:
        notes.add(
            f"The groups by {grouping.by} differ in what was removed: {'; '.join(differences)}. "
            "That alone can make their connectivity differ. See whether a finding holds with "
            "covariates=[signal_lost,channels_interpolated,components_removed] in compare, or "
            "without that step."
        )
