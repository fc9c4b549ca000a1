"""The report of a fine-tuning run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from eegtorch.report._page import Page
from eegtorch.report._scores import SCORE_NAMES, VARIANTS, plot_tuning


def _finding(means: pd.DataFrame, name: str) -> str:
    curve = means[means["model"] == means["model"].iloc[0]]
    curve = curve[curve["subjects"] == curve["subjects"].max()]
    first, last = curve.iloc[0], curve.iloc[-1]
    return (
        f"With {last['trials']} labelled trials the mean {name} is {last['score']:.3f}, and "
        f"without fine-tuning {first['score']:.3f}."
    )


def write_transfer_report(path: Path, metrics: Mapping[str, Any]) -> None:
    data, key = metrics["data"], metrics["headline"]
    page = Page(
        f"Fine-tuning report: {data['name']}",
        f"Subjects: {data['subjects']}; the model was tuned on all {data['windows']} windows.",
        data["credit"],
    )
    if not metrics["curve"]:
        page.lead("The model was fine-tuned, and not tested.", [], metrics["notes"])
        page.write(path)
        return
    curve = pd.DataFrame(metrics["curve"])
    means = curve.groupby(["model", "trials"])[key].agg(score="mean", subjects="size").reset_index()
    page.lead(_finding(means, SCORE_NAMES[key]), [], metrics["notes"])
    page.heading("The score against the number of trials")
    caption = (
        "Thin lines are subjects and thick lines their mean; 0 trials is the model as given. An "
        "aligned model is also adapted to the subject's EEG without its labels."
    )
    with page.figure("trials", caption, 6.5, 3.8) as figure:
        plot_tuning(metrics, figure.add_subplot())
    means["model"] = means["model"].map(VARIANTS)
    page.table(means.rename(columns={"score": f"mean {SCORE_NAMES[key]}"}))
    page.text(
        f"A subject's score rests on as few as {curve['test_windows'].min()} test windows, "
        "so small steps in one subject's line are noise."
    )
    page.write(path)
