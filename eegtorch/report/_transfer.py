"""The report of a fine-tuning run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch.report._page import COLOURS, Page
from eegtorch.report._scores import SCORE_NAMES


def _add_curve(page: Page, curve: pd.DataFrame, key: str, chance: float) -> None:
    by_trials = curve.groupby(["model", "trials"])[key]
    means = by_trials.agg(score="mean", subjects="size").reset_index()
    caption = "Thin lines are subjects and thick lines their mean; 0 trials is the model as given."
    with page.figure(caption, 6.5, 3.8) as figure:
        ax = figure.add_subplot(xlabel="labelled trials", ylabel=SCORE_NAMES[key])
        ax.set_ylim(min(curve[key].min() - 0.02, 0) if key == "r2" else 0, 1.02)
        for colour, (name, mean) in zip(COLOURS, means.groupby("model"), strict=False):
            for _, own in curve[curve["model"] == name].groupby("subject"):
                ax.plot(own["trials"], own[key], color=colour, alpha=0.25, lw=1)
            ax.plot(mean["trials"], mean["score"], "o-", color=colour, label=name)
        ax.axhline(chance, color="black", linestyle="--", linewidth=1, label="chance")
        ax.legend(loc="lower right")
    page.table(means.rename(columns={"score": f"mean {SCORE_NAMES[key]}"}))
    page.text(
        f"A subject's score rests on as few as {curve['test_windows'].min()} test windows, "
        "so small steps in one subject's line are noise."
    )


def write_transfer_report(path: Path, metrics: Mapping[str, Any]) -> None:
    data = metrics["data"]
    page = Page(
        f"Fine-tuning report: {data['name']}",
        f"Subjects: {data['subjects']}; the model was tuned on all {data['windows']} windows.",
    )
    for note in metrics["notes"]:
        page.warning(note)
    if metrics["curve"]:
        page.heading("The score against the number of trials")
        _add_curve(page, pd.DataFrame(metrics["curve"]), metrics["headline"], metrics["chance"])
    if data["credit"]:
        page.text(f"Data: {data['credit']}")
    page.write(path)
