"""The parts of a report that show held-out scores, of classes or of a number."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eegtorch.report._groups import plot_roc
from eegtorch.report._page import Card, Page
from eegtorch.report._panels import readable
from eegtorch.report._scores import (
    SCORE_NAMES,
    VARIANTS,
    plot_confusion,
    plot_reliability,
    plot_scatter,
    plot_subject_scores,
)
from eegtorch.report._style import COLOURS

_GROUPINGS = {"label": "labels", "site": "sites", "subject": "subjects"}


def scores_page(title: str, metrics: Mapping[str, Any], tested_on: str) -> Page:
    """With its lead. ``tested_on`` says in a few words what was held out."""
    data = metrics["data"]
    page = Page(
        f"{title}: {data['name']}",
        f"{data['subjects']} subjects, {data['recordings']} recordings, {data['windows']} windows; "
        f"model: {metrics['model']}",
        data["credit"],
    )
    if _variants(metrics):
        page.lead(_finding(metrics, tested_on), _cards(metrics), metrics["notes"])
    else:
        page.lead("The model was fitted on all the data, and not tested.", [], metrics["notes"])
    return page


def _finding(metrics: Mapping[str, Any], tested_on: str) -> str:
    key = metrics["headline"]
    score = f"{_number(metrics[key])} (95% CI {_interval(metrics, key)})"
    if metrics["target"] is not None:
        text = f"On {tested_on}, the model predicts {metrics['target']} with an R² of {score}."
    else:
        text = (
            f"On {tested_on}, the model tells {', '.join(metrics['classes'][:-1])} and "
            f"{metrics['classes'][-1]} apart with a balanced accuracy of {score}; chance is "
            f"{metrics['chance']:.3f}."
        )
    if metrics["calibrated"]:
        text += " That is after aligning the model to their EEG, without its labels."
    if alarms := [
        name for name, control in metrics.get("controls", {}).items() if control["alarm"]
    ]:
        text += f" Artefact controls reach much of that too: {', '.join(alarms)}."
    return text


def _interval(scores: Mapping[str, Any], name: str) -> str:
    edges = scores[f"{name}_interval"]
    return f"{edges[0]:.3f} to {edges[1]:.3f}" if edges else "none, with one subject"


def _number(value: float | None) -> str:
    return "not defined" if value is None else f"{value:.3f}"


def score_cells(scores: Mapping[str, Any]) -> dict[str, Any]:
    """A table's row, with each score's interval."""
    cells = {"count": scores["count"]}
    for key, label in SCORE_NAMES.items():
        if scores.get(key) is not None:
            cells[label] = f"{scores[key]:.3f} ({_interval(scores, key)})"
    return cells


def _variants(metrics: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    return {name: metrics[name] for name in ("calibrated", "uncalibrated") if metrics.get(name)}


def _cards(metrics: Mapping[str, Any]) -> list[Card]:
    key, unit = metrics["headline"], f"by_{metrics['unit']}"
    title = SCORE_NAMES[key][0].upper() + SCORE_NAMES[key][1:]
    cards = [
        (
            f"{title}, {VARIANTS[name]}" if metrics["calibrated"] else title,
            _number(variant[unit][key]),
            f"95% CI {_interval(variant[unit], key)}",
        )
        for name, variant in _variants(metrics).items()
    ]
    if metrics["target"] is None:
        cards.append(("Chance", f"{metrics['chance']:.3f}", f"{len(metrics['classes'])} classes"))
    else:
        of_mean = f"the training mean's is {metrics['mae_of_mean']:.3g}"
        cards.append(("Mean absolute error", f"{metrics['mae']:.3g}", of_mean))
    if test := metrics.get("permutation_test"):
        cards.append(
            ("Permutation test", f"p = {test['p']:.3g}", f"{len(test['scores'])} shuffles")
        )
    controls = metrics.get("controls", {})
    scores = {k: control[key] for k, control in controls.items() if control["possible"]}
    if (baseline := scores.pop("spectrum", None)) is not None:
        cards.append(("Power spectrum alone", f"{baseline:.3f}", "a baseline"))
    if scores:
        name = max(scores, key=scores.__getitem__)
        cards.append(("Best artefact control", f"{scores[name]:.3f}", name))
    return cards


def add_scores(
    page: Page, metrics: Mapping[str, Any], protocol: str, by_subject_only: bool
) -> None:
    page.heading("Scores")
    text = f"{protocol} The score counts each {metrics['unit']} once; intervals are "
    text += "bootstrapped over subjects."
    if metrics["calibrated"]:
        text += (
            " The aligned model is adapted to each test subject's or site's EEG without its "
            "labels; the files call it calibrated."
        )
    if "auc" in metrics:
        text += f" The positive class is {metrics['positive']}."
    if metrics["target"] is not None:
        text += (
            f" R² is how much of the squared error in {metrics['target']} the model saves, beside "
            "always predicting the mean of its training labels."
        )
    page.text(text)
    rows = [
        {"model": VARIANTS[name], "scored by": level.removeprefix("by_"), **score_cells(scores)}
        for name, variant in _variants(metrics).items()
        for level, scores in variant.items()
        if (level == "by_subject" if by_subject_only else level.startswith("by_"))
    ]
    table = pd.DataFrame(rows)
    page.table(table if metrics["calibrated"] else table.drop(columns="model"))
    if len(metrics["classes"]) > 2 and metrics["class_pairs"]:
        pairs = [
            (
                " against ".join(pair["classes"]),
                f"{pair['balanced_accuracy']:.3f} ({_interval(pair, 'balanced_accuracy')})",
            )
            for pair in metrics["class_pairs"]
        ]
        page.table(
            pd.DataFrame(pairs, columns=["classes", "balanced accuracy"]),
            "Two classes at a time; chance is 0.5.",
        )


def add_scatter(page: Page, metrics: Mapping[str, Any], units: pd.DataFrame) -> None:
    page.heading("Predicted against true")
    caption = f"A dot is a {metrics['unit']}'s mean held-out prediction."
    if metrics["unit"] == "window":
        caption = "A dot is a window's held-out prediction."
    with page.figure("scatter", caption, 6, 4.2) as figure:
        plot_scatter(units, metrics["target"], figure.add_subplot())
    rows = []
    for name, scores in metrics["within_groups"].items():
        between = f"{scores['variance_between']:.0%}"
        rows.append(
            {
                "within": f"all {_GROUPINGS[name]}",
                "variance between them": between,
                **score_cells(scores),
            }
        )
        rows += [
            {"within": key, **score_cells(group_scores)}
            for key, group_scores in scores.get("each", {}).items()
        ]
    if rows:
        page.table(
            pd.DataFrame(rows),
            "The scores after each group's mean is taken from the true and the predicted values. "
            "If none is left, the model only tells the groups apart.",
        )


def add_roc(page: Page, metrics: Mapping[str, Any]) -> None:
    page.heading("ROC curve and confusion matrix")
    if metrics["roc"]:
        caption = (
            "Held-out predictions of the class against all others. A dot is where the model "
            "decides. A high curve with a poor dot means that the model ranks these data well, but "
            "its threshold does not suit them."
        )
        with page.figure("roc", caption, 4, 3.7) as figure:
            plot_roc(metrics["roc"], ax=figure.add_subplot())
    variants, caption = _variants(metrics), f"Held-out predictions, counted by {metrics['unit']}."
    with page.figure("confusion", caption, 4.4 * len(variants) + 0.5, 3.4) as figure:
        for k, (name, variant) in enumerate(variants.items()):
            title = VARIANTS[name] if len(variants) > 1 else ""
            ax = figure.add_subplot(1, len(variants), k + 1, title=title)
            plot_confusion(variant[f"by_{metrics['unit']}"]["confusion"], metrics["classes"], ax=ax)


def add_probabilities(page: Page, metrics: Mapping[str, Any]) -> None:
    page.heading("Can the probabilities be trusted?")
    calibration = metrics["probabilities"]
    caption = (
        f"The model states {calibration['confidence']:.2f} on average and is right in "
        f"{metrics['balanced_accuracy']:.2f}. The calibration error is "
        f"{calibration['calibration_error']:.3f}, and the Brier score {calibration['brier']:.3f} "
        f"beside {calibration['brier_of_guessing']:.3f} for guessing. A dot's area is its "
        f"fraction of the {metrics['unit']}s. The probabilities assume that all classes are "
        "equally common."
    )
    with page.figure("probabilities", caption, 4.4, 3.2) as figure:
        plot_reliability(calibration["reliability"], metrics["chance"], figure.add_subplot())


def add_calibration_curve(page: Page, metrics: Mapping[str, Any]) -> None:
    if not (points := metrics.get("calibration_curve")):
        return
    page.heading("How many trials does a new subject need?")
    caption = (
        "The score on the later half of each subject's windows, after aligning on their first "
        "ones without labels. 0 is the model without alignment, and all includes the scored "
        "windows. The band is the 95% interval over subjects."
    )
    places, scores = range(len(points)), [point["balanced_accuracy"] for point in points]
    with page.figure("alignment trials", caption, 5.2, 3.0) as figure:
        ax = figure.add_subplot(xlabel="unlabelled calibration trials", ylabel="balanced accuracy")
        ax.plot(places, scores, "o-", color=COLOURS[0])
        if all(edges := [point["balanced_accuracy_interval"] for point in points]):
            ax.fill_between(places, *np.transpose(edges), color=COLOURS[0], alpha=0.15, linewidth=0)
        ax.axhline(metrics["chance"], color="grey", linestyle="--", linewidth=1)
        ax.set_xticks(places, [str(point["trials"]) for point in points])


def add_subjects(page: Page, metrics: Mapping[str, Any], subjects: pd.DataFrame | None) -> None:
    variants = _variants(metrics)
    if subjects is not None or metrics["target"] is None:
        page.heading("Subjects")
    if subjects is not None:
        titles = {name: f"P({name.removeprefix('p_')})" for name in subjects if name[:2] == "p_"}
        table = readable(subjects, titles | {"calibrated": "aligned"})
        page.table(table, "Each subject's mean held-out prediction or score.")
    if metrics["target"] is None and metrics["unit"] != "subject":
        caption = "Balanced accuracy of each subject's test windows."
        with page.figure("subjects", caption, 10, 3) as figure:
            scores = {VARIANTS[name]: variant["subjects"] for name, variant in variants.items()}
            plot_subject_scores(scores, metrics["chance"], ax=figure.add_subplot())
