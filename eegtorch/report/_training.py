"""The report of a training run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.report._learned import BandShape, Patterns, add_band_shapes, add_patterns
from eegtorch.report._matrices import head_points, plot_connections, plot_matrix
from eegtorch.report._origins import add_ablations, add_controls, add_inner_folds
from eegtorch.report._page import Page
from eegtorch.report._panels import add_settings
from eegtorch.report._scores import (
    plot_confusion,
    plot_learning_curves,
    plot_reliability,
    plot_subject_scores,
)

_SCORES = {
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
}


_MOST_ABREAST = 4


@dataclass(frozen=True)
class Explanation:
    """``means`` is (classes, bands, channels, channels) of absCPCC.

    ``drivers`` has an axis for absCPCC and imCPCC after the classes.
    """

    ch_names: Sequence[str]
    band_names: Sequence[str]
    means: np.ndarray
    drivers: np.ndarray | None
    bands: pd.DataFrame
    shapes: Sequence[BandShape]
    patterns: Patterns | None


def _interval(scores: Mapping[str, Any], name: str) -> str:
    edges = scores[f"{name}_interval"]
    return f"{edges[0]:.3f} to {edges[1]:.3f}" if edges else "none, with one subject"


def _variants(metrics: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    return {name: metrics[name] for name in ("calibrated", "uncalibrated") if metrics.get(name)}


def _add_scores(page: Page, metrics: Mapping[str, Any]) -> None:
    variants, unit = _variants(metrics), f"by_{metrics['unit']}"
    cards = [
        (
            f"Balanced accuracy, {name}",
            f"{variant[unit]['balanced_accuracy']:.3f}",
            f"95% interval {_interval(variant[unit], 'balanced_accuracy')}",
        )
        for name, variant in variants.items()
    ]
    cards.append(("Chance", f"{metrics['chance']:.3f}", f"{len(metrics['classes'])} classes"))
    if test := metrics.get("permutation_test"):
        cards.append(
            ("Permutation test", f"p = {test['p']:.3g}", f"{len(test['scores'])} shuffles")
        )
    controls = {k: own for k, own in metrics["controls"].items() if own["possible"]}
    if controls:
        name = max(controls, key=lambda k: controls[k]["balanced_accuracy"])
        cards.append(("Strongest control", f"{controls[name]['balanced_accuracy']:.3f}", name))
    page.headline(*cards)
    repeats, folds = metrics["repeats"], f"{len(metrics['folds'])} folds"
    if len(repeats) > 1:
        folds = (
            f"{len(metrics['folds']) // len(repeats)} folds, shuffled {len(repeats)} times; the "
            f"repeats scored {min(repeats):.3f} to {max(repeats):.3f}"
        )
    positive = f" The positive class is {metrics['positive']}." if "auc" in metrics else ""
    page.text(
        f"Protocol: {metrics['protocol_description']}, {folds}. The score "
        f"counts each {metrics['unit']} once; intervals are bootstrapped over subjects.{positive}"
    )
    rows = [
        {"model": name, "scored by": level.removeprefix("by_"), "count": scores["count"]}
        | {
            label: f"{scores[key]:.3f} ({_interval(scores, key)})"
            for key, label in _SCORES.items()
            if key in scores
        }
        for name, variant in variants.items()
        for level, scores in variant.items()
        if (level == unit if metrics["inner_folds"] else level.startswith("by_"))
    ]
    page.table(pd.DataFrame(rows))
    if len(metrics["classes"]) > 2:
        pairs = [
            (
                " against ".join(own["classes"]),
                f"{own['balanced_accuracy']:.3f} ({_interval(own, 'balanced_accuracy')})",
            )
            for own in metrics["class_pairs"]
        ]
        page.table(
            pd.DataFrame(pairs, columns=["classes", "balanced accuracy"]),
            "Two classes at a time; chance is 0.5.",
        )


def _add_probabilities(page: Page, metrics: Mapping[str, Any]) -> None:
    page.heading("Can the probabilities be trusted?")
    found = metrics["probabilities"]
    caption = (
        f"The model states {found['confidence']:.2f} on average and is right in "
        f"{metrics['balanced_accuracy']:.2f}. The calibration error is "
        f"{found['calibration_error']:.3f}, and the Brier score {found['brier']:.3f} beside "
        f"{found['brier_of_guessing']:.3f} for guessing. A dot's area is its share of the "
        f"{metrics['unit']}s. The probabilities assume that all classes are equally common."
    )
    with page.figure(caption, 4.4, 3.2) as figure:
        plot_reliability(found["reliability"], metrics["chance"], figure.add_subplot())


def _add_curves(page: Page, curves: Mapping[str, Any], has_own_loss: bool) -> None:
    page.heading("Learning curves")
    caption = (
        "One line for each fit. Any validation uses training subjects only; where its line ends, "
        "training goes on with those subjects included."
    )
    with page.figure(caption, 4.4 * len(curves), 3) as figure:
        for k, (name, histories) in enumerate(curves.items()):
            ax = figure.add_subplot(1, len(curves), k + 1, title=name)
            plot_learning_curves(histories, ax=ax)
            if has_own_loss:
                ax.set_ylabel("loss")


def _add_subjects(page: Page, metrics: Mapping[str, Any], subjects: pd.DataFrame | None) -> None:
    variants = _variants(metrics)
    page.heading("Subjects")
    if subjects is not None:
        page.table(subjects, "Each subject's mean held-out prediction.")
    else:
        with page.figure("Balanced accuracy of each subject's test windows.", 10, 3) as figure:
            scores = {name: variant["subjects"] for name, variant in variants.items()}
            plot_subject_scores(scores, metrics["chance"], ax=figure.add_subplot())
    page.heading("Confusion matrix")
    caption = f"Held-out predictions, counted by {metrics['unit']}."
    with page.figure(caption, 4.4 * len(variants), 3.4) as figure:
        for k, (name, variant) in enumerate(variants.items()):
            ax = figure.add_subplot(1, len(variants), k + 1, title=name)
            plot_confusion(variant[f"by_{metrics['unit']}"]["confusion"], metrics["classes"], ax=ax)


@contextmanager
def _class_grid(page: Page, caption: str, classes: int, bands: int) -> Iterator[np.ndarray]:
    """Axes as (classes, bands). A single band's lie side by side."""
    turned = bands == 1 and classes <= _MOST_ABREAST
    size = (3.0 * classes, 2.5) if turned else (2.4 * bands + 0.8, 2.45 * classes)
    with page.figure(caption, *size) as figure:
        shape = (1, classes) if turned else (classes, bands)
        yield figure.subplots(*shape, squeeze=False).reshape(classes, bands)


def _add_connectivity(page: Page, classes: Sequence[str], shown: Explanation) -> None:
    page.heading("Mean connectivity by class")
    rows, columns = shown.means.shape[:2]
    caption = "Mean absCPCC over all windows (first), and each class's difference from it."
    differences = shown.means - shown.means.mean(0)
    reach = max(float(abs(differences).max()), 1e-6)
    with _class_grid(page, caption, rows + 1, columns) as grid:
        for (row, column), ax in np.ndenumerate(grid):
            matrix = differences[row - 1, column] if row else shown.means.mean(0)[column]
            label = ("absCPCC difference" if row else "absCPCC") if column == columns - 1 else None
            limits = (-reach, reach) if row else (0, 1)
            plot_matrix(matrix, shown.ch_names, ax=ax, limits=limits, label=label)
            ax.set_title(f"{classes[row - 1] if row else 'all'}, {shown.band_names[column]}")


def _add_drivers(page: Page, classes: Sequence[str], shown: Explanation) -> None:
    if shown.drivers is None:
        return
    page.heading("Connections that drive each class")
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
    for text, drivers in zip((caption, lagged), shown.drivers.swapaxes(0, 1), strict=True):
        with _class_grid(page, text, *drivers.shape[:2]) as grid:
            for (row, column), ax in np.ndenumerate(grid):
                label = "correlation" if column == grid.shape[1] - 1 else None
                matrix, limits = drivers[row, column], (-reach, reach)
                draw(matrix, shown.ch_names, ax=ax, limits=limits, label=label, **options)
                ax.set_title(f"{classes[row]}, {shown.band_names[column]}")


def write_training_report(
    path: Path,
    metrics: Mapping[str, Any],
    subjects: pd.DataFrame | None,
    explanation: Explanation,
) -> None:
    data = metrics["data"]
    page = Page(
        f"Training report: {data['name']}",
        f"{data['subjects']} subjects, {data['recordings']} recordings, {data['windows']} windows; "
        f"model: {metrics['model']}",
    )
    for note in metrics["notes"]:
        page.warning(note)
    if metrics["folds"]:
        _add_scores(page, metrics)
        if metrics["controls"]:
            add_controls(page, metrics)
        if metrics["ablations"]:
            add_ablations(page, metrics["ablations"])
        _add_subjects(page, metrics, subjects)
        _add_probabilities(page, metrics)
    if metrics["inner_folds"]:
        add_inner_folds(page, metrics["inner_folds"])
    else:
        has_own_loss = bool(metrics["settings"]["fit"].get("loss"))
        _add_curves(page, metrics["learning_curves"], has_own_loss)
    if len(explanation.bands):
        page.heading("Bands")
        page.table(explanation.bands, "The final model's bands, in Hz.")
    if explanation.shapes:
        add_band_shapes(page, explanation.shapes)
    if explanation.patterns:
        add_patterns(page, metrics["classes"], explanation.ch_names, explanation.patterns)
    _add_drivers(page, metrics["classes"], explanation)
    _add_connectivity(page, metrics["classes"], explanation)
    add_settings(page, metrics["settings"])
    if data["credit"]:
        page.text(f"Data: {data['credit']}")
    page.write(path)
