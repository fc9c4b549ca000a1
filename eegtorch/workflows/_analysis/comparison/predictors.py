"""What the manifest says of each subject: the score, and the covariates."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from eegtorch._arrays import mean_of_known
from eegtorch._errors import InputError
from eegtorch.data import Corpus, covariate_values, score_values
from eegtorch.stats import RankRegression
from eegtorch.workflows._analysis.comparison.design import Cell, Contrast, Design
from eegtorch.workflows._analysis.comparison.study import Study
from eegtorch.workflows._shared.notes import Notes


def values_of_cells(
    corpus: Corpus, contrast: Contrast, study: Study, notes: Notes
) -> dict[Cell, np.ndarray]:
    """The score and then the covariates, for each cell that has them all."""
    used = [entry for entry in corpus.entries if contrast.cells(entry)]
    entries = tuple(replace(e, columns={**e.columns, "label": e.label}) for e in used)
    corpus, columns = replace(corpus, entries=entries), [np.empty((len(entries), 0))]
    if study.score:
        columns.append(score_values(corpus, study.score)[:, None])
    if study.covariate_names:
        columns.append(covariate_values(corpus, study.covariate_names))
    rows = defaultdict(list)
    for entry, row in zip(entries, np.hstack(columns), strict=True):
        for cell in contrast.cells(entry).values():
            rows[cell].append(row)
    means = {cell: mean_of_known(np.array(cell_rows)) for cell, cell_rows in rows.items()}
    wanted = " or ".join(filter(None, [study.score, *study.covariate_names]))
    lacking = [cell for cell, values in means.items() if np.isnan(values).any()]
    notes.name(f"Subjects without {wanted} are left out", (cell.subject for cell in lacking))
    return {cell: values for cell, values in means.items() if cell not in lacking}


def _check_constant(design: Design, predictors: Mapping[Cell, np.ndarray], names: str) -> None:
    for cell in design.cells:
        if not np.allclose(predictors[cell], predictors[cell._replace(side=design.sides[0])]):
            raise InputError(
                f"A paired test cannot adjust for what changes within a subject, as one of {names} "
                f"does in {cell.subject}; leave it out of covariates."
            )


def with_predictors(
    design: Design, predictors: Mapping[Cell, np.ndarray], study: Study, notes: Notes
) -> Design:
    names = ", ".join(study.covariate_names)
    if design.paired and names:
        _check_constant(design, predictors, names)
        notes.add(f"Each subject is their own control, so there is no need to adjust for {names}.")
    elif names or study.score:
        design = replace(design, subject_values={cell: predictors[cell] for cell in design.cells})
    if study.drop_outliers and not design.is_plain:
        raise InputError(
            "drop_outliers is for two groups or conditions without covariates; set it to false."
        )
    for condition in design.conditions if design.subject_values else ():
        tested, covariates = design.predictors(condition)
        any_values = np.arange(len(tested), dtype=float)[:, None]
        if np.isnan(RankRegression(any_values, tested, covariates).test().p).all():
            what = study.score or "the groups"
            raise InputError(
                f"Nothing of {what} is left to test beyond the covariates ({names}); use fewer."
                if names
                else f"The score {what} is the same for all subjects."
            )
    return design
