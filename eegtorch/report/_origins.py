"""Where a classifier's score comes from: its controls, and the parts of the signal that it uses."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from eegtorch.report._page import Page
from eegtorch.report._scores import SCORE_NAMES, plot_bars, plot_controls
from eegtorch.report._style import COLOURS

_KINDS = {"bands": "band", "regions": "region", "stretches": "time"}
_PARTS = {
    "spectrum": "power spectrum",
    "tangent": "cross-spectra (tangent space)",
    "linear": "whole-head connectivity measures",
    "pac": "phase-amplitude coupling",
}


def add_controls(page: Page, metrics: Mapping[str, Any]) -> None:
    controls, key = metrics["controls"], metrics["headline"]
    page.heading("Artefact controls")
    caption = (
        "The model beside small ones that see only an artefact, on the same folds and with the "
        "same alignment. Lines are 95% intervals. An orange one raises an alarm: it is clearly "
        "above chance, and at least 40% as far above it as the model. The spectrum is no artefact "
        "but a baseline, which connectivity has to beat."
    )
    n_bars = 1 + sum(control["possible"] for control in controls.values())
    with page.figure("artefact controls", caption, 7, 0.9 + 0.33 * n_bars) as figure:
        plot_controls(metrics, figure.add_subplot())
    rows = [
        {
            "control": name,
            SCORE_NAMES[key]: f"{control[key]:.3f}" if control["possible"] else "",
            "verdict": control["verdict"],
            "what it sees, or why it cannot": control.get("sees") or control["reason"],
        }
        for name, control in controls.items()
    ]
    page.table(pd.DataFrame(rows))


def add_ablations(page: Page, ablations: Mapping[str, Any], key: str) -> None:
    page.heading("What the model uses: ablations")
    kinds = [kind for kind in _KINDS if kind in ablations]
    caption = (
        f"How far the score falls, from {ablations[key]:.3f} on "
        f"{ablations['windows']} held-out windows, when one part is replaced by that of a random "
        "other window. Lines are 95% intervals. The model is not trained again. A part that "
        "others can stand in for shows little fall, and of a region only what the other channels "
        "do not predict is replaced."
    )
    with page.figure("ablations", caption, 3.4 * len(kinds), 2.7) as figure:
        axes = figure.subplots(1, len(kinds), sharex=True, squeeze=False)[0]
        for ax, kind in zip(axes, kinds, strict=True):
            parts = ablations[kind]
            falls = {name: ablation["fall"] for name, ablation in parts.items()}
            plot_bars(
                ax, falls, [ablation["fall_interval"] for ablation in parts.values()], COLOURS[0]
            )
            ax.axvline(0, color="black", linewidth=1)
            ax.set(title=f"{_KINDS[kind]} ablation", xlabel=f"fall in {SCORE_NAMES[key]}")


def add_inner_folds(page: Page, chosen: Mapping[str, Any]) -> None:
    page.heading("Parts of the model")
    weights = [
        (_PARTS.get(name, name), f"{weight:.2f}") for name, weight in chosen["shares"].items()
    ]
    page.table(
        pd.DataFrame(weights, columns=["features", "weight"]),
        "The mix that inner folds chose for the final model, with a mean penalty of "
        f"{chosen['penalty']:.2g}.",
    )
