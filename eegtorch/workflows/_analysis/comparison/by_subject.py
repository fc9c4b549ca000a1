"""Each subject's values, as tables for R and SPSS."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._errors import InputError
from eegtorch.data import Corpus, cells_of, score_values
from eegtorch.workflows._analysis.comparison.bias import Measurement, is_coupling
from eegtorch.workflows._analysis.comparison.design import Cell, Contrast, Design

_LONGEST_NAME = 60  # bytes; SPSS takes 64
_RESERVED = {"all", "and", "by", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "to", "with"}


def _long_table(
    measurement: Measurement, design: Design, repeats: Mapping[str, Measurement]
) -> pd.DataFrame:
    """A row for each subject and feature. Categories keep millions of rows small."""
    index, n_features = measurement.index.astype("category"), len(measurement.index)
    groups = [
        side for side, members in zip(design.sides, design.subjects, strict=True) for _ in members
    ]
    subjects = [subject for members in design.subjects for subject in members]
    values = {"value": np.vstack(measurement.measured.sides)}
    if (has_floor := is_coupling(index)).any():
        values["floor"] = np.vstack(measurement.floors.sides)
        values["value_debiased"] = np.where(
            has_floor, np.vstack(measurement.debiased.sides), np.nan
        )
    values |= {name: np.vstack(repeat.tested.sides) for name, repeat in repeats.items()}
    table = index.iloc[np.tile(np.arange(n_features), len(subjects))].assign(
        group=pd.Categorical(groups).repeat(n_features),
        subject=pd.Categorical(subjects).repeat(n_features),
        **{name: array.ravel() for name, array in values.items()},
    )
    table = table.dropna(subset="value").reset_index(drop=True)
    if not design.by_score:
        return table
    cells = table[["group", "condition", "subject"]].itertuples(index=False)
    return table.drop(columns="group").assign(
        score=[design.subject_values[Cell(*c)][0] for c in cells]
    )


def subjects_table(
    medians: Measurement,
    halves: Sequence[Measurement],
    sessions: Sequence[Measurement],
    design: Design,
) -> pd.DataFrame:
    repeats = {f"half_{k}": half for k, half in enumerate(halves, 1)}
    repeats |= {f"session_{k}": session for k, session in enumerate(sessions, 1)}
    table = _long_table(medians, design, repeats)
    return table.astype(dict.fromkeys(table.select_dtypes("category"), str))


def subject_pairs_table(measurement: Measurement, design: Design) -> pd.DataFrame:
    table = _long_table(measurement, design, {})
    return table[table["channel"] != ""].drop(columns=["feature", "region"]).reset_index(drop=True)


def _variable_names(titles: Iterable[Sequence[str]]) -> list[str]:
    """Each title's parts as one name that R and SPSS take as it is."""
    names, taken = [], set()
    for parts in titles:
        stem = re.sub(r"[\W_]+", "_", " ".join(parts)).strip("_")
        if not stem[:1].isalpha() or stem.casefold() in _RESERVED:
            stem = f"x_{stem}".strip("_")
        stem = stem.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip("_")
        name, copies = stem, 1
        while name.casefold() in taken:
            copies += 1
            name = f"{stem}_{copies}"
        names.append(name)
        taken.add(name.casefold())
    return names


def _column_of(corpus: Corpus, name: str) -> list[Any]:
    """Numbers, if the whole column holds them; None where a cell is empty."""
    cells: list[Any] = cells_of(corpus, name, "column")
    with suppress(InputError):
        numbers = score_values(corpus, name).tolist()
        cells = [None if np.isnan(x) else int(x) if x.is_integer() else x for x in numbers]
    return [None if cell == "" else cell for cell in cells]


def _suffix(side: str, condition: str, design: Design) -> list[str]:
    return [side if design.paired else "", condition]


def _merged(values: Sequence[Any]) -> Any:
    """Where recordings disagree: their mean, which the tests adjust for, or all their words."""
    if len(set(values)) == 1:
        return values[0]
    if any(isinstance(value, str) for value in values):
        return "; ".join(sorted(set(map(str, values))))
    return float(np.mean(sorted(values)))


def _covariates(
    corpus: Corpus, contrast: Contrast, design: Design
) -> dict[tuple[str, ...], dict[str, Any]]:
    """The manifest's columns by subject. One that changes with the condition is one for each."""
    columns = defaultdict[tuple[str, ...], dict[str, Any]](dict)
    for name in dict.fromkeys(key for entry in corpus.entries for key in entry.columns):
        of_recordings = defaultdict[Cell, list[Any]](list)
        for entry, value in zip(corpus.entries, _column_of(corpus, name), strict=True):
            for cell in contrast.cells(entry).values():
                if cell in design.cells and value is not None:
                    of_recordings[cell].append(value)
        if name.casefold() == "session" and any(len(set(v)) > 1 for v in of_recordings.values()):
            continue
        of_cell = {cell: _merged(values) for cell, values in of_recordings.items()}
        of_subject = {cell.subject: value for cell, value in of_cell.items()}
        if all(value == of_subject[cell.subject] for cell, value in of_cell.items()):
            columns[(name,)] = of_subject
            continue
        for cell, value in of_cell.items():
            columns[name, *_suffix(cell.side, cell.condition, design)][cell.subject] = value
    return columns


def wide_table(
    subjects: pd.DataFrame, corpus: Corpus, contrast: Contrast, design: Design
) -> pd.DataFrame:
    """A row for each subject, and a column for each covariate and marker."""
    names = [subject for members in design.subjects for subject in members]
    columns: dict[tuple[str, ...], Mapping[str, Any]] = {("subject",): {n: n for n in names}}
    if design.by_score and corpus.label_level == "subject" and corpus.classes:
        columns[("group",)] = {entry.subject: entry.label for entry in corpus.entries}
    elif not (design.paired or design.by_score):
        columns[("group",)] = {cell.subject: cell.side for cell in design.cells}
    columns = {**columns, **_covariates(corpus, contrast, design), **columns}
    kinds = {"value": "", "value_debiased": "debiased"}
    keys = ["measure", "band", "condition", "group" if design.paired else "condition"]
    for (measure, band, condition, side), rows in subjects.groupby(keys, sort=False):
        for column, ending in kinds.items():
            if column in rows and rows[column].notna().any():
                title = measure, band, *_suffix(side, condition, design), ending
                columns[title] = dict(zip(rows["subject"], rows[column], strict=True))
    filled = {title: values for title, values in columns.items() if values}
    cells = [[values.get(name) for values in filled.values()] for name in dict.fromkeys(names)]
    return pd.DataFrame(cells, columns=_variable_names(filled))
