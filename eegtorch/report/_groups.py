"""Figures that compare groups or conditions."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from scipy import special

from eegtorch._errors import InputError
from eegtorch.report._matrices import add_legend, axes_or_new, ink_on
from eegtorch.report._style import Colours, palette

_LINES = ("-", "--", "-.", ":")


def plot_boxes(
    groups: Mapping[str, Any],
    *,
    paired: bool = False,
    ax: Axes | None = None,
    colours: Colours = None,
) -> Axes:
    """Draw a box for each group, and a dot for each of its subjects.

    The quartiles follow Hazen's rule, and whiskers reach 1.5 interquartile ranges at most.

    Parameters
    ----------
    groups : mapping of str to array-like
        Each group's ``(subjects,)`` values. NaN is left out.
    paired : bool
        Join each subject's dots by lines. All groups must then list the same subjects in the same
        order.
    ax : Axes, optional
        As in :func:`plot_matrix`.
    colours : mapping or sequence, optional
        Matplotlib colours for the groups, by name or in order.

    Returns
    -------
    Axes
        Those drawn on.

    Examples
    --------
    >>> from eegtorch.report import plot_boxes
    >>> alpha = {"rest": [21, 34, 18, 27, 40], "arithmetic": [15, 30, 19, 20, 28]}
    >>> ax = plot_boxes(alpha, paired=True)
    >>> [text.get_text() for text in ax.get_xticklabels()]
    ['rest', 'arithmetic']
    """
    ax, rng = axes_or_new(ax), np.random.default_rng(0)
    columns = [np.asarray(values, dtype=float) for values in groups.values()]
    places = [k + rng.uniform(-0.13, 0.13, len(values)) for k, values in enumerate(columns)]
    if paired:
        ax.plot(np.stack(places), np.stack(columns), color="0.8", linewidth=0.5, zorder=1)
    in_order = palette(groups, colours).values()
    for k, (x, values, colour) in enumerate(zip(places, columns, in_order, strict=True)):
        finite = values[np.isfinite(values)]
        ax.scatter(x, values, 9, color=colour, linewidths=0, zorder=3)
        if not len(finite):
            continue
        low, median, high = np.quantile(finite, [0.25, 0.5, 0.75], method="hazen")
        near = finite[abs(finite - (low + high) / 2) <= 2 * (high - low)]
        box = {"q1": low, "med": median, "q3": high, "whislo": near.min(), "whishi": near.max()}
        style: dict[str, Any] = {
            "boxprops": {"facecolor": to_rgba(colour, 0.2), "edgecolor": colour},
            "medianprops": {"color": "black"},
        }
        ax.bxp([box], [k], widths=0.55, showfliers=False, patch_artist=True, **style)
    ax.set_xticks(range(len(groups)), list(groups), parse_math=False)
    ax.set_xlim(-0.5, len(groups) - 0.5)
    return ax


def plot_spectra(
    groups: Mapping[str, Any],
    frequencies: np.ndarray,
    *,
    ax: Axes | None = None,
    colours: Colours = None,
) -> Axes:
    """Draw each group's mean power spectrum in decibels, within its 95% confidence interval.

    Parameters
    ----------
    groups : mapping of str to array-like
        Each group's ``(subjects, frequencies)`` power density in µV²/Hz. The mean is that of the
        subjects' decibels; what is NaN or not above 0 is left out.
    frequencies : array-like
        ``(frequencies,)`` in Hz.
    ax, colours : optional
        As in :func:`plot_boxes`.

    Returns
    -------
    Axes
        Those drawn on.

    Examples
    --------
    >>> from eegtorch.report import plot_spectra
    >>> ax = plot_spectra({"rest": [[10, 100, 1], [10, 10_000, 1]]}, [6, 10, 20])
    >>> ax.lines[0].get_ydata().tolist()
    [10.0, 30.0, 0.0]
    """
    ax, lines, labels = axes_or_new(ax), [], []
    for name, colour in palette(groups, colours).items():
        power = np.atleast_2d(np.asarray(groups[name], dtype=float))
        if power.shape[1:] != np.shape(frequencies):
            raise InputError(
                f"The spectra of {name} must be (subjects, {len(frequencies)} frequencies), not "
                f"{power.shape}."
            )
        decibels = pd.DataFrame(10 * np.log10(np.where(power > 0, power, np.nan)))
        mean, n = decibels.mean(), decibels.count()
        reach = decibels.sem() * special.stdtrit(n - 1, 0.975)
        lines += ax.plot(frequencies, mean.to_numpy(), color=colour, linewidth=1.3)
        ax.fill_between(frequencies, mean - reach, mean + reach, color=colour, alpha=0.2, lw=0)
        labels.append(f"{name} (n = {n.max()})")
    ax.set(xlabel="frequency (Hz)", ylabel="power (dB re 1 µV²/Hz)")
    ax.margins(x=0)
    add_legend(ax, lines, labels, loc="upper right")
    return ax


def plot_roc(curves: Mapping[str, Any], *, ax: Axes | None = None, colours: Colours = None) -> Axes:
    """Draw ROC curves, each with a dot at its cut-off and its AUC in the legend.

    Parameters
    ----------
    curves : mapping
        Names to results of :func:`eegtorch.stats.roc`, or a classifier's ``metrics["roc"]``.
    ax, colours : optional
        As in :func:`plot_boxes`.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    The subjects on a curve also chose its cut-off, so the dot is optimistic.
    :func:`eegtorch.stats.cross_validated_roc` scores held-out ones.

    Examples
    --------
    >>> from eegtorch.report import plot_roc
    >>> from eegtorch.stats import roc
    >>> ax = plot_roc({"PLV": roc([0.2, 0.3, 0.4, 0.6], [0.5, 0.7, 0.8, 0.9])})
    >>> ax.get_legend().get_texts()[0].get_text()
    'PLV: 0.94'
    """
    ax, lines, labels = axes_or_new(ax), [], []
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8)
    for (name, colour), style in zip(palette(curves, colours).items(), cycle(_LINES), strict=False):
        curve = curves[name] if isinstance(curves[name], Mapping) else curves[name]._asdict()
        rates = curve["false_positive_rate"], curve["true_positive_rate"]
        lines += ax.plot(*rates, style, color=colour)
        ax.plot(1 - curve["specificity"], curve["sensitivity"], "o", color=colour, markersize=5)
        labels.append(f"{name}: {curve['auc']:.2f}")
    ax.set(xlabel="1 - specificity", ylabel="sensitivity", aspect="equal")
    add_legend(ax, lines, labels, title="AUC", loc="lower right", fontsize=7, title_fontsize=7)
    return ax


def plot_auc_table(
    auc: np.ndarray,
    bands: Sequence[str],
    conditions: Sequence[str],
    *,
    held_out: np.ndarray | None = None,
    ax: Axes | None = None,
    label: str | None = "AUC",
    cmap: Any = "Blues",
) -> Axes:
    """Draw the AUC of each band and condition as a table of coloured cells.

    Parameters
    ----------
    auc : array-like
        ``(bands, conditions)``, coloured from 0.5 to 1. NaN stays blank.
    bands, conditions : sequence of str
        The names of the rows and of the columns.
    held_out : array-like, optional
        ``(bands, conditions)``: cross-validated values, which are written in brackets.
    ax, label, cmap : optional
        As in :func:`plot_matrix`.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    The best of many cells is optimistic even in brackets, as its choice is not cross-validated.
    ``best`` of :class:`eegtorch.workflows.Comparison` corrects for that.

    Examples
    --------
    >>> from eegtorch.report import plot_auc_table
    >>> ax = plot_auc_table([[0.58], [0.84]], ["theta", "alpha"], ["rest"], held_out=[[0.4], [0.8]])
    >>> ax.texts[1].get_text().split()
    ['0.84', '(0.80)']
    """
    ax, auc = axes_or_new(ax), np.asarray(auc, dtype=float)
    image = ax.imshow(auc, cmap=cmap, vmin=0.5, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(auc):
        second = "" if held_out is None else f"\n({np.asarray(held_out)[row, column]:.2f})"
        text, colour = f"{value:.2f}{second}", ink_on(image, value)
        if np.isfinite(value):
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(conditions) > 2 else {}
    ax.set_xticks(range(len(conditions)), conditions, parse_math=False, **slant)
    ax.set_yticks(range(len(bands)), bands, parse_math=False)
    ax.tick_params(length=0)
    if label is not None:
        ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    return ax
