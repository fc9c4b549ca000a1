"""What to know about a score on held-out sites, sessions or data sets."""

import pandas as pd
import scipy

from eegtorch._wording import counted
from eegtorch.data import are_sessions
from eegtorch.workflows._training.settings import CrossValidation
from eegtorch.workflows._training.target import Classes, Target

# Cramér's V or the correlation ratio. The test is lenient, as a missed confound costs more.
_ASSOCIATED, _ALPHA = 0.3, 0.1


def _association(units: pd.DataFrame, target: Target) -> tuple[float, float]:
    """Its strength from 0 to 1, and its p-value."""
    if isinstance(target, Classes):
        counts = pd.crosstab(units["group"], units["label"]).to_numpy()
        p = scipy.stats.chi2_contingency(counts, correction=False).pvalue
        return scipy.stats.contingency.association(counts), p
    means = units.groupby("group")["label"].transform("mean")
    between, n_groups = means.var() / units["label"].var(), units["group"].nunique()
    p = scipy.stats.beta.sf(between, (n_groups - 1) / 2, (len(units) - n_groups) / 2)
    return between**0.5, p


def confounding_notes(
    table: pd.DataFrame, cv: CrossValidation, target: Target, label_level: str
) -> list[str]:
    if "group" not in table:
        return []
    keys = {"subject": ["subject", "group"], "recording": ["entry"]}.get(label_level)
    units = table.drop_duplicates(keys) if keys else table
    if min(units["group"].nunique(), units["label"].nunique()) < 2:
        return []
    strength, p = _association(units, target)
    if not (strength >= _ASSOCIATED and p <= _ALPHA):
        return []
    label = "label" if isinstance(target, Classes) else target.names[0]
    note = (
        f"The {cv.group} and the {label} go together (association {strength:.2f} of 1, "
        f"p = {p:.2g}), so a model can learn the {cv.group} in the place of the {label}: a "
        "confound."
    )
    if cv.align:
        note += f" Aligning each {cv.group} then also removes a part of the true difference."
    return [note]


def has_subjects_on_both_sides(table: pd.DataFrame, cv: CrossValidation) -> bool:
    is_by_session = cv.protocol == "groups" and are_sessions(cv.group)
    return is_by_session and _in_several_groups(table) > 0


def _in_several_groups(table: pd.DataFrame) -> int:
    return int((table.groupby("subject")["group"].nunique() > 1).sum())


def split_notes(table: pd.DataFrame, cv: CrossValidation, label_level: str) -> list[str]:
    if cv.protocol != "groups" or not (count := _in_several_groups(table)):
        return []
    if not has_subjects_on_both_sides(table, cv):
        return [
            f"More than one {cv.group} has recordings of {counted(count, 'subject')}. While one of "
            "those is tested, the others are left out of the training."
        ]
    if label_level == "subject":
        return [
            "Leaky: each subject has one label and is on both sides of the split, so the model "
            "can score by recognising people. Use cv.protocol=subjects."
        ]
    return ["The same people are on both sides of the split: the score is that for a new session."]
