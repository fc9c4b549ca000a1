"""The report of a saved model's scores on other recordings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch.report._held_out import (
    add_calibration_curve,
    add_probabilities,
    add_roc,
    add_scatter,
    add_scores,
    add_subjects,
    score_cells,
    scores_page,
)


def write_evaluation_report(
    path: Path, metrics: Mapping[str, Any], units: pd.DataFrame, subjects: pd.DataFrame
) -> None:
    page = scores_page("Evaluation report", metrics, "these recordings")
    add_scores(page, metrics, "The model is applied as it was saved.", metrics["unit"] == "subject")
    if metrics["new_subjects"]:
        caption = "The same without the subjects who were, or may have been, in the training."
        page.table(pd.DataFrame([score_cells(metrics["new_subjects"])]), caption)
    if metrics["target"] is not None:
        add_scatter(page, metrics, units)
    else:
        add_roc(page, metrics)
        add_probabilities(page, metrics)
        add_calibration_curve(page, metrics)
    add_subjects(page, metrics, subjects)
    page.write(path)
