"""Figures of a classifier's scores and training."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch.report._matrices import add_legend, axes_or_new, ink_on
from eegtorch.report._style import COLOURS, Colours, palette

SCORE_NAMES = {
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "r2": "R²",
    "mae": "mean absolute error",
    "pearson_r": "Pearson's r",
}
VARIANTS = {"calibrated": "aligned", "uncalibrated": "not aligned"}
_MOST_POINTS = 5000


def plot_confusion(
    counts: np.ndarray, classes: Sequence[str], *, ax: Axes | None = None, cmap: Any = "Blues"
) -> Axes:
    """Draw a confusion matrix, coloured by the fractions of each row.

    Parameters
    ----------
    counts : array-like
        ``(classes, classes)``, with a row for each true class and a column for each predicted one.
    classes : sequence of str
        Their names in order.
    ax, cmap : optional
        As in :func:`plot_matrix`.

    Returns
    -------
    Axes
        Those drawn on. Each cell shows its fraction of the row and its count.

    Examples
    --------
    >>> from eegtorch.report import plot_confusion
    >>> ax = plot_confusion([[18, 2], [5, 15]], ["left", "right"])
    >>> [text.get_text().split() for text in ax.texts]
    [['90%', '18'], ['10%', '2'], ['25%', '5'], ['75%', '15']]
    """
    ax = axes_or_new(ax)
    counts = np.asarray(counts)
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    image = ax.imshow(shares, cmap=cmap, vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        text, colour = f"{share:.0%}\n{counts[row, column]:g}", ink_on(image, share)
        ax.text(column, row, text, ha="center", va="center", color=colour)
    ax.set_xticks(range(len(classes)), classes, parse_math=False)
    ax.set_yticks(range(len(classes)), classes, parse_math=False)
    ax.set(xlabel="predicted class", ylabel="true class")
    ax.figure.colorbar(image, ax=ax, label="fraction of the true class", shrink=0.8)
    return ax


def plot_subject_scores(
    scores: Mapping[str, Mapping[str, float]],
    chance: float,
    *,
    ax: Axes | None = None,
    colours: Colours = None,
) -> Axes:
    """Draw each subject's balanced accuracy as a bar, with a dashed line at chance.

    Parameters
    ----------
    scores : mapping of str to mapping of str to float
        Each series' scores by subject, from 0 to 1. The first series sets the subjects and their
        order, and the others, up to six, must have them too.
    chance : float
        The score of guessing: 1 over the number of classes.
    ax : Axes, optional
        As in :func:`plot_matrix`.
    colours : mapping or sequence, optional
        Matplotlib colours for the series, by name or in order.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    A subject with few windows can lie well above the line by luck.

    Examples
    --------
    >>> from eegtorch.report import plot_subject_scores
    >>> scores = {"calibrated": {"ann": 0.8, "bob": 0.6}, "uncalibrated": {"ann": 0.7, "bob": 0.5}}
    >>> ax = plot_subject_scores(scores, chance=0.5)
    >>> [float(bar.get_height()) for bar in ax.patches]
    [0.8, 0.6, 0.7, 0.5]
    """
    ax = axes_or_new(ax)
    subjects, width = list(next(iter(scores.values()))), 0.8 / len(scores)
    colour_of = palette(scores, colours)
    for k, (name, series) in enumerate(scores.items()):
        places = np.arange(len(subjects)) + (k + 0.5) * width - 0.4
        ax.bar(places, [series[s] for s in subjects], width, label=name, color=colour_of[name])
    ax.axhline(chance, color="black", linestyle="--", linewidth=1, label="chance")
    ax.set_xticks(range(len(subjects)), subjects, rotation=90, fontsize=7, parse_math=False)
    ax.set(ylim=(0, 1), xlim=(-0.6, len(subjects) - 0.4), ylabel="balanced accuracy")
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_learning_curves(
    histories: Sequence[Sequence[Mapping[str, float]]],
    *,
    ax: Axes | None = None,
    colours: Colours = None,
) -> Axes:
    """Draw the training and validation loss by epoch, with a line for each fit.

    Parameters
    ----------
    histories : sequence of sequence of mapping
        For each fit, a mapping an epoch or Newton step with ``train_loss`` and, if there is one,
        ``validation_loss``, in nats. ``metrics["learning_curves"]["uncalibrated"]`` of
        :func:`eegtorch.workflows.train` has this form.
    ax : Axes, optional
        As in :func:`plot_matrix`.
    colours : mapping or sequence, optional
        Matplotlib colours for the two losses, by name or in order.

    Returns
    -------
    Axes
        Those drawn on.

    Examples
    --------
    >>> from eegtorch.report import plot_learning_curves
    >>> history = [{"train_loss": 0.7 / k, "validation_loss": 0.4 + 0.3 / k} for k in range(1, 9)]
    >>> [line.get_label() for line in plot_learning_curves([history]).lines]
    ['train loss', 'validation loss']
    """
    ax = axes_or_new(ax)
    for key, colour in palette(["train_loss", "validation_loss"], colours).items():
        for k, history in enumerate(histories):
            losses = np.array([row.get(key, np.nan) for row in history])
            label = key.replace("_", " ") if k == 0 and np.isfinite(losses).any() else None
            ax.plot(np.arange(len(losses)) + 1, losses, color=colour, alpha=0.7, label=label)
    ax.set(xlabel="epoch or Newton step", ylabel="weighted cross-entropy (nats)", ylim=(0, None))
    ax.legend()
    return ax


def plot_reliability(
    bins: Sequence[Mapping[str, float]], chance: float, ax: Axes | None, colours: Colours = None
) -> Axes:
    ax, (colour,) = axes_or_new(ax), palette(["model"], colours).values()
    stated, right, sizes = ([b[k] for b in bins] for k in ("confidence", "accuracy", "share"))
    ax.plot([chance, 1], [chance, 1], "k--", linewidth=1, label="perfect")
    ax.plot(stated, right, color=colour)
    ax.scatter(stated, right, 10 + 400 * np.array(sizes), color=colour, clip_on=False)
    ax.set(xlim=(chance, 1), ylim=(0, 1), xlabel="probability of the predicted class")
    ax.set_ylabel("fraction correct")
    ax.legend(loc="lower right")
    return ax


def plot_bars(
    ax: Axes,
    values: Mapping[str, float],
    intervals: Sequence[Sequence[float] | None],
    colours: Sequence[Any] | str,
) -> None:
    places = np.arange(len(values))
    ax.barh(places, list(values.values()), 0.65, color=colours)
    for place, edges in zip(places, intervals, strict=True):
        if edges:
            ax.plot(edges, [place, place], color="black", linewidth=1)
    ax.set_yticks(places, list(values))
    ax.invert_yaxis()


def plot_controls(metrics: Mapping[str, Any], ax: Axes | None, colours: Colours = None) -> Axes:
    """The model's score, beside those of the artefact controls."""
    ax, key = axes_or_new(ax), metrics.get("headline", "balanced_accuracy")
    colour_of = palette(["model", "alarm", "control"], colours, [*COLOURS[:2], "#9a9a9a"])
    controls = {
        k: control for k, control in metrics.get("controls", {}).items() if control["possible"]
    }
    shown = {"the model": metrics} | controls
    kinds = [
        "model",
        *("alarm" if control["alarm"] else "control" for control in controls.values()),
    ]
    plot_bars(
        ax,
        {f"{name}  {control[key]:.2f}": control[key] for name, control in shown.items()},
        [control[f"{key}_interval"] for control in shown.values()],
        [colour_of[kind] for kind in kinds],
    )
    if not metrics.get("target"):
        ax.set_xlim(0, 1)
    ax.axvline(metrics["chance"], color="black", linestyle="--", linewidth=1, label="chance")
    ax.set_xlabel(SCORE_NAMES[key])
    ax.legend(loc="lower left", bbox_to_anchor=(1, 0))
    return ax


def plot_scatter(
    units: pd.DataFrame, target: str, ax: Axes | None, colours: Colours = None
) -> Axes:
    """Predicted against true numbers, coloured by class or site if those are few."""
    ax, shown = axes_or_new(ax), units.sample(min(len(units), _MOST_POINTS), random_state=0)
    column = next((name for name in ("class", "group") if name in shown), None)
    parts: dict[Any, pd.DataFrame] = {"": shown}
    if column is not None and shown[column].nunique() <= len(COLOURS):
        parts = dict(list(shown.groupby(column)))
    size, keyed = np.clip(3000 / len(shown), 4, 24), dict[str, Any]()
    for name, colour in palette(parts, colours).items():
        true, predicted = parts[name]["label"], parts[name]["prediction"]
        keyed[name] = ax.scatter(true, predicted, size, color=colour, alpha=0.7, linewidths=0)
    keyed.pop("", None)
    ends = shown["label"].min(), shown["label"].max()
    (keyed["perfect"],) = ax.plot(ends, ends, "k--", linewidth=1)
    keyed["training mean"] = ax.axhline(shown["training_mean"].mean(), color="grey", linewidth=1)
    add_legend(ax, list(keyed.values()), list(keyed), loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_xlabel(f"true {target}", parse_math=False)
    ax.set_ylabel(f"predicted {target}", parse_math=False)
    return ax


def plot_tuning(metrics: Mapping[str, Any], ax: Axes | None, colours: Colours = None) -> Axes:
    """Each subject's score against the number of trials that the model was fine-tuned on."""
    ax, key = axes_or_new(ax), metrics.get("headline", "balanced_accuracy")
    curve = pd.DataFrame(metrics["curve"])
    for name, colour in palette(sorted(curve["model"].unique()), colours).items():
        points = curve[curve["model"] == name]
        for _, subject_points in points.groupby("subject"):
            ax.plot(
                subject_points["trials"], subject_points[key], color=colour, alpha=0.25, linewidth=1
            )
        ax.plot(points.groupby("trials")[key].mean(), "o-", color=colour, label=VARIANTS[name])
    ax.axhline(metrics["chance"], color="black", linestyle="--", linewidth=1, label="chance")
    lowest = min(curve[key].min() - 0.02, 0) if key == "r2" else 0
    ax.set(xlabel="labelled trials", ylabel=SCORE_NAMES[key], ylim=(lowest, 1.02))
    ax.legend(loc="lower right")
    return ax
