"""Splits of a window table into training, validation and test rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._tables import column_key
from eegtorch.data._corpus import Entry, natural_key
from eegtorch.data._datasets.covariates import cell_in
from eegtorch.data._datasets.trials import SESSION_COLUMNS

PROTOCOLS = {
    "subjects": "cross-validation over held-out subjects",
    "loso": "leave-one-subject-out",
    "groups": "each site, session or data set held out in turn",
    "within_subject": "within-subject, one run held out at a time",
    "random_windows": "random 75/25 splits of windows",
}
_RANDOM_TEST_SHARE = 0.25


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray


def is_continuous(table: pd.DataFrame) -> bool:
    """Whether the labels are the values of a number, and not classes."""
    return pd.api.types.is_float_dtype(table["label"])


def _subjects_by_class(table: pd.DataFrame) -> list[list[str]]:
    """Subjects in natural order: one list, or one for each class if subjects have one label.

    Beside a number, the classes are those of the recordings, if they have any.
    """
    column = "label"
    if is_continuous(table):
        if "class" not in table:
            return [sorted(table["subject"].unique(), key=natural_key)]
        column = "class"
    labels = table.groupby("subject")[column].unique()
    subjects = sorted(labels.index, key=natural_key)
    if labels.map(len).max() > 1:
        return [subjects]
    classes = sorted(table[column].unique())
    return [[subject for subject in subjects if labels[subject][0] == name] for name in classes]


def _fold(held_out: pd.Series, among: pd.Series | bool = True) -> Fold:
    return Fold(np.flatnonzero(~held_out & among), np.flatnonzero(held_out))


def _subject_folds(
    table: pd.DataFrame, count: int | None, rng: np.random.Generator | None = None
) -> list[Fold]:
    groups = _subjects_by_class(table)
    subjects = [name for group in groups for name in (rng.permutation(group) if rng else group)]
    count = max(len(subjects), 2) if count is None else count
    if count < 2:
        raise InputError("cv.folds must be at least 2, or 0 to fit the final model only.")
    if len(subjects) < count:
        raise InputError(
            f"There are fewer subjects ({len(subjects)}) than folds ({count}); lower cv.folds, "
            "add subjects, or use cv.protocol=within_subject."
        )
    return [_fold(table["subject"].isin(subjects[k::count])) for k in range(count)]


def _run_folds(table: pd.DataFrame) -> list[Fold]:
    folds = []
    for subject in sorted(table["subject"].unique(), key=natural_key):
        is_subject = table["subject"] == subject
        runs = table.loc[is_subject, "file"].unique()
        if len(runs) < 2:
            raise InputError(f"{subject} has one run, but within_subject needs two or more.")
        folds += [_fold(is_subject & (table["file"] == run), is_subject) for run in runs]
    return folds


def _group_folds(table: pd.DataFrame, column: str) -> list[Fold]:
    """Unless the groups are sessions, a test subject's other recordings are not trained on."""
    names = sorted(table["group"].unique(), key=natural_key)
    if len(names) < 2:
        raise InputError(
            f"cv.group={column} has only the value {names[0]!r}; it takes two or more."
        )
    folds = []
    for name in names:
        held_out = table["group"] == name
        is_other_subject = ~table["subject"].isin(table["subject"][held_out])
        folds.append(_fold(held_out, are_sessions(column) or is_other_subject))
        if not len(folds[-1].train):
            raise InputError(
                f"Every subject has a recording with {column} {name!r}, so holding that out leaves "
                "no one to train on. To test on the same people, call the column session."
            )
    return folds


def session_of(entry: Entry) -> str:
    """Empty if no column names it."""
    return next(filter(None, (cell_in(entry, name) for name in SESSION_COLUMNS)), "")


def are_sessions(column: str | None) -> bool:
    return column is not None and column_key(column) in SESSION_COLUMNS


def _random_folds(table: pd.DataFrame, count: int, seed: int) -> list[Fold]:
    by_class = table if is_continuous(table) else table.groupby("label")
    draws = (by_class.sample(frac=_RANDOM_TEST_SHARE, random_state=seed + k) for k in range(count))
    return [_fold(table.index.to_series().isin(draw.index)) for draw in draws]


def make_folds(
    table: pd.DataFrame, protocol: str, count: int, seed: int, repeats: int = 1, group: str = ""
) -> list[Fold]:
    """The folds of a protocol. Subjects are dealt out in turn, class by class if they have one.

    With ``repeats`` above 1 they are shuffled first, and each repeat's folds follow the last's.
    ``group`` is the user's name for the table's column ``group``.
    """
    check_choice("cv.protocol", protocol, PROTOCOLS)
    if count == 0:
        return []
    if protocol == "within_subject":
        folds = _run_folds(table)
    elif protocol == "groups":
        folds = _group_folds(table, group)
    elif protocol == "random_windows":
        folds = _random_folds(table, count, seed)
    elif repeats > 1:
        rng = np.random.default_rng(seed)
        folds = [fold for _ in range(repeats) for fold in _subject_folds(table, count, rng)]
    else:
        folds = _subject_folds(table, None if protocol == "loso" else count)
    for fold in () if is_continuous(table) else folds:
        unseen = set(table["label"].iloc[fold.test]) - set(table["label"].iloc[fold.train])
        if unseen and protocol == "groups":
            raise InputError(
                f"Only {group} {table['group'].iloc[fold.test[0]]!r} has the class "
                f"{min(unseen)!r}, so {group} and label go together, and no score can tell them "
                f"apart. Add that class from another {group}."
            )
        if unseen:
            held_out = ", ".join(table["subject"].iloc[fold.test].unique())
            raise InputError(
                f"Holding out data of {held_out} leaves no example of the class "
                f"{min(unseen)!r} to train on; add recordings of it or change cv.protocol."
            )
    return folds


def held_out_subjects(table: pd.DataFrame, share: float, seed: int, fewest: int) -> list[str]:
    """A share of the subjects, class by class if they have one; none of under ``fewest``."""
    rng = np.random.default_rng(seed)
    chosen: list[str] = []
    for group in _subjects_by_class(table):
        if share == 0 or len(group) < fewest:
            return []
        count = min(max(1, round(share * len(group))), len(group) - 1)
        chosen += list(rng.choice(group, count, replace=False))
    return chosen


def validation_rows(
    table: pd.DataFrame, rows: np.ndarray, share: float, seed: int, fewest: int = 3
) -> np.ndarray:
    """The part of ``rows`` that stops training early: whole subjects, and none if too few."""
    part = table.iloc[rows]
    held_out = part["subject"].isin(held_out_subjects(part, share, seed, fewest)).to_numpy()
    keeps_classes = part["label"][~held_out].nunique() == part["label"].nunique()
    return rows[held_out] if keeps_classes or is_continuous(table) else rows[:0]


def shuffled_labels(table: pd.DataFrame, level: str, seed: int) -> pd.DataFrame:
    """Shuffle labels between exchangeable units: subjects, or a subject's recordings or windows."""
    rng = np.random.default_rng(seed)
    unit = (
        table.index.to_series() if level == "window" else table[level.replace("recording", "entry")]
    )
    units = table.groupby(unit.to_numpy())[["subject", "label"]].first()
    blocks = np.zeros(len(units)) if level == "subject" else units["subject"].to_numpy()
    labels = units.groupby(blocks)["label"].transform(lambda part: rng.permutation(part.to_numpy()))
    return table.assign(label=unit.map(labels).to_numpy())
