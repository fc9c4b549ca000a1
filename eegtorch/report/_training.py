"""The report of a training run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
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
from eegtorch.report._learned import BandShape, Patterns, add_band_shapes, add_patterns
from eegtorch.report._matrices import head_points, plot_connections, plot_matrix
from eegtorch.report._origins import add_ablations, add_controls, add_inner_folds
from eegtorch.report._page import Page
from eegtorch.report._panels import add_settings
from eegtorch.report._scores import VARIANTS, plot_learning_curves

_MOST_ABREAST = 4
_TESTED_ON = {
    "groups": "held-out sites or sessions",
    "within_subject": "held-out runs of known subjects",
    "random_windows": "held-out windows of the training recordings",
}
_STAGES = 2  # A ridge regression has one point for each, and so no curve.


@dataclass(frozen=True)
class Explanation:
    """``means`` is (classes, bands, channels, channels) of absCPCC.

    ``drivers`` has an axis for absCPCC and imCPCC after the classes.
    """

    classes: Sequence[str]  # for a number, its low and its high values
    ch_names: Sequence[str]
    band_names: Sequence[str]
    means: np.ndarray
    drivers: np.ndarray | None
    bands: pd.DataFrame
    shapes: Sequence[BandShape]
    patterns: Patterns | None


def _add_scores(page: Page, metrics: Mapping[str, Any]) -> None:
    repeats, folds = metrics["repeats"], f"{len(metrics['folds'])} folds"
    if len(repeats) > 1:
        folds = (
            f"{len(metrics['folds']) // len(repeats)} folds, shuffled {len(repeats)} times; the "
            f"repeats scored {min(repeats):.3f} to {max(repeats):.3f}"
        )
    protocol = f"Protocol: {metrics['protocol_description']}, {folds}."
    add_scores(page, metrics, protocol, bool(metrics["inner_folds"]))
    if metrics["protocol"] == "groups":
        column = metrics["settings"]["cv"]["group"]
        rows = [
            {f"held-out {column}": fold["group"], **score_cells(fold)} for fold in metrics["folds"]
        ]
        page.table(pd.DataFrame(rows), f"The score on each {column}, of a model that never saw it.")


def _add_curves(page: Page, curves: Mapping[str, Any], has_own_loss: bool) -> None:
    page.heading("Learning curves", folded=True)
    caption = (
        "One line for each fit. Any validation uses training subjects only; where its line ends, "
        "training goes on with those subjects included."
    )
    with page.figure("learning curves", caption, 4.4 * len(curves), 3) as figure:
        for k, (name, histories) in enumerate(curves.items()):
            ax = figure.add_subplot(1, len(curves), k + 1, title=VARIANTS[name])
            plot_learning_curves(histories, ax=ax)
            if has_own_loss:
                ax.set_ylabel("loss")


@contextmanager
def _class_grid(
    page: Page, name: str, caption: str, classes: int, bands: int
) -> Iterator[np.ndarray]:
    """Axes as (classes, bands). A single band's lie side by side."""
    turned = bands == 1 and classes <= _MOST_ABREAST
    size = (3.0 * classes, 2.5) if turned else (2.4 * bands + 0.8, 2.45 * classes)
    with page.figure(name, caption, *size) as figure:
        shape = (1, classes) if turned else (classes, bands)
        yield figure.subplots(*shape, squeeze=False).reshape(classes, bands)


def _add_connectivity(page: Page, classes: Sequence[str], shown: Explanation) -> None:
    page.heading("Mean connectivity by class", folded=True)
    rows, columns = shown.means.shape[:2]
    caption = "Mean absCPCC over all windows (first), and each class's difference from it."
    differences = shown.means - shown.means.mean(0)
    reach = max(float(abs(differences).max()), 1e-6)
    with _class_grid(page, "class means", caption, rows + 1, columns) as grid:
        for (row, column), ax in np.ndenumerate(grid):
            matrix = differences[row - 1, column] if row else shown.means.mean(0)[column]
            label = ("absCPCC difference" if row else "absCPCC") if column == columns - 1 else None
            limits = (-reach, reach) if row else (0, 1)
            plot_matrix(matrix, shown.ch_names, ax=ax, limits=limits, label=label)
            ax.set_title(f"{classes[row - 1] if row else 'all'}, {shown.band_names[column]}")


def _add_drivers(page: Page, classes: Sequence[str], shown: Explanation) -> None:
    if shown.drivers is None:
        return
    page.heading("Connections that go with each class")
    placed = np.isfinite(head_points(shown.ch_names)).all(1)
    if not placed.all():
        unplaced = ", ".join(np.array(shown.ch_names)[~placed])
        page.warning(f"No scalp position is known for {unplaced}; the heads leave them out.")
    caption = (
        "The 12 connections in each band whose absCPCC correlates most with the model's held-out "
        "evidence for the class. Red: stronger coupling speaks for the class; blue: weaker does. "
        "This shows what goes with the model's decisions, not what causes them, and eye or muscle "
        "activity can appear here too."
    )
    lagged = (
        "The same for imCPCC. Volume conduction alone cannot make such a connection, though it "
        "spreads a true one to the neighbours."
    )
    reach = max(float(abs(shown.drivers).max()), 1e-6)
    draw = plot_connections if placed.sum() > 1 else plot_matrix
    options: dict[str, Any] = {"top": 12} if placed.sum() > 1 else {}
    captions = {"connections": caption, "lagged connections": lagged}
    for (name, text), drivers in zip(captions.items(), shown.drivers.swapaxes(0, 1), strict=True):
        with _class_grid(page, name, text, *drivers.shape[:2]) as grid:
            for (row, column), ax in np.ndenumerate(grid):
                label = "correlation" if column == grid.shape[1] - 1 else None
                matrix, limits = drivers[row, column], (-reach, reach)
                draw(matrix, shown.ch_names, ax=ax, limits=limits, label=label, **options)
                ax.set_title(f"{classes[row]}, {shown.band_names[column]}")


def _that_apply(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A model that is solved takes no steps. ``run.json`` keeps those settings."""
    if settings["fit"].get("optimizer"):
        return dict(settings)
    return {**settings, "fit": {key: settings["fit"][key] for key in ("solver", "temperature")}}


def write_training_report(
    path: Path,
    metrics: Mapping[str, Any],
    units: pd.DataFrame | None,
    explanation: Explanation,
) -> None:
    """``units`` has the mean held-out prediction of each thing that the score counts."""
    tested_on = _TESTED_ON.get(metrics["protocol"], "held-out subjects")
    page, is_number = scores_page("Training report", metrics, tested_on), bool(metrics["target"])
    if units is not None:
        _add_scores(page, metrics)
        if is_number:
            add_scatter(page, metrics, units)
        if metrics["controls"]:
            add_controls(page, metrics)
        if metrics["ablations"]:
            add_ablations(page, metrics["ablations"], metrics["headline"])
        if not is_number:
            add_roc(page, metrics)
        add_subjects(page, metrics, units if metrics["unit"] == "subject" else None)
    if explanation.shapes:
        add_band_shapes(page, explanation.shapes)
    if explanation.patterns:
        add_patterns(page, explanation.classes, explanation.ch_names, explanation.patterns)
    _add_drivers(page, explanation.classes, explanation)
    if units is not None and not is_number:
        add_probabilities(page, metrics)
        add_calibration_curve(page, metrics)
    _add_connectivity(page, explanation.classes, explanation)
    histories = [history for fits in metrics["learning_curves"].values() for history in fits]
    if metrics["inner_folds"]:
        add_inner_folds(page, metrics["inner_folds"])
    elif not is_number or max(map(len, histories), default=0) > _STAGES:
        has_own_loss = is_number or bool(metrics["settings"]["fit"].get("loss"))
        _add_curves(page, metrics["learning_curves"], has_own_loss)
    if len(explanation.bands):
        page.heading("Bands", folded=True)
        page.table(explanation.bands, "The final model's bands, in Hz.")
    add_settings(page, _that_apply(metrics["settings"]))
    page.write(path)
