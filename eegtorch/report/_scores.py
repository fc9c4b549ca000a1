"""Figures of a classifier's scores and training."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from eegtorch.report._matrices import axes_or_new
from eegtorch.report._page import COLOURS

SCORE_NAMES = {
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "r2": "R²",
    "mae": "mean absolute error",
    "pearson_r": "Pearson's r",
}


def plot_confusion(counts: np.ndarray, classes: Sequence[str], *, ax: Axes | None = None) -> Axes:
    """Draw a confusion matrix, coloured by each row's shares.

    Parameters
    ----------
    counts : array-like
        ``(classes, classes)``, with a row for each true class and a column for each predicted one.
    classes : sequence of str
        Their names in order.
    ax : Axes, optional
        As in :func:`plot_matrix`.

    Returns
    -------
    Axes
        Those drawn on. Each cell shows its share of the row and its count.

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
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        text, colour = f"{share:.0%}\n{counts[row, column]:g}", "white" if share > 0.55 else "black"
        ax.text(column, row, text, ha="center", va="center", color=colour)
    ax.set_xticks(range(len(classes)), classes, parse_math=False)
    ax.set_yticks(range(len(classes)), classes, parse_math=False)
    ax.set(xlabel="predicted class", ylabel="true class")
    ax.figure.colorbar(image, ax=ax, label="share of the true class", shrink=0.8)
    return ax


def plot_subject_scores(
    scores: Mapping[str, Mapping[str, float]], chance: float, *, ax: Axes | None = None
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
    for k, (name, series) in enumerate(scores.items()):
        places = np.arange(len(subjects)) + (k + 0.5) * width - 0.4
        colour = COLOURS[k % len(COLOURS)]
        ax.bar(places, [series[s] for s in subjects], width, label=name, color=colour)
    ax.axhline(chance, color="black", linestyle="--", linewidth=1, label="chance")
    ax.set_xticks(range(len(subjects)), subjects, rotation=90, fontsize=7, parse_math=False)
    ax.set(ylim=(0, 1), xlim=(-0.6, len(subjects) - 0.4), ylabel="balanced accuracy")
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def plot_learning_curves(
    histories: Sequence[Sequence[Mapping[str, float]]], *, ax: Axes | None = None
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
    for key, colour in (("train_loss", COLOURS[0]), ("validation_loss", COLOURS[1])):
        for k, history in enumerate(histories):
            losses = np.array([row.get(key, np.nan) for row in history])
            label = key.replace("_", " ") if k == 0 and np.isfinite(losses).any() else None
            ax.plot(np.arange(len(losses)) + 1, losses, color=colour, alpha=0.7, label=label)
    ax.set(xlabel="epoch or Newton step", ylabel="weighted cross-entropy (nats)", ylim=(0, None))
    ax.legend()
    return ax


def plot_reliability(bins: Sequence[Mapping[str, float]], chance: float, ax: Axes) -> None:
    stated, found, shares = ([b[k] for b in bins] for k in ("confidence", "accuracy", "share"))
    ax.plot([chance, 1], [chance, 1], "k--", linewidth=1, label="calibrated")
    ax.plot(stated, found, color=COLOURS[0])
    ax.scatter(stated, found, 10 + 400 * np.array(shares), color=COLOURS[0], clip_on=False)
    ax.set(xlim=(chance, 1), ylim=(0, 1), xlabel="probability of the predicted class")
    ax.set_ylabel("share that is right")
    ax.legend(loc="lower right")
