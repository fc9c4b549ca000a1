"""Figures of connectivity over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from eegtorch.report._matrices import axes_or_new
from eegtorch.report._style import Colours, palette

_MAX_LABELS = 8


def plot_courses(
    values: np.ndarray,
    times: np.ndarray,
    pair_names: Sequence[str],
    *,
    ax: Axes | None = None,
    label: str | None = "",
    cmap: Any = None,
) -> Axes:
    """Draw each pair's connectivity over time as a heat map from 0 to 1.

    Parameters
    ----------
    values : ndarray
        ``(pairs, times)``, such as one band of the ``value`` that
        :func:`eegtorch.workflows.dynamic_connectivity` saves.
    times : ndarray
        ``(times,)`` in seconds.
    pair_names : sequence of str
        A name for each row. At most eight are written out.
    ax, label, cmap : optional
        As in :func:`plot_matrix`.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    The steps are spread evenly from the first time to the last, so a gap does not show and shifts
    the others. Draw each good stretch on its own.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.data.simulators import switching_sines
    >>> from eegtorch.report import plot_courses
    >>> course = switching_sines().truth["im_cpcc"][None]
    >>> ax = plot_courses(course, np.arange(3072) / 256, ["Fp1-Fp2"], label="imCPCC")
    >>> np.round(ax.get_xlim()[1]).item()
    12.0
    """
    ax = axes_or_new(ax)
    half = (times[-1] - times[0]) / max(len(times) - 1, 1) / 2 or 0.5
    extent = times[0] - half, times[-1] + half, len(pair_names) - 0.5, -0.5
    image = ax.imshow(
        values, cmap, aspect="auto", extent=extent, vmin=0, vmax=1, interpolation="nearest"
    )
    ticks = range(0, len(pair_names), -(-len(pair_names) // _MAX_LABELS))
    ax.set_yticks(ticks, [pair_names[k] for k in ticks], fontsize=6, parse_math=False)
    if label is not None:
        ax.figure.colorbar(image, ax=ax, label=label)
    return ax


def plot_event_locked(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]],
    times: np.ndarray,
    *,
    ax: Axes | None = None,
    label: str = "",
    colours: Colours = None,
) -> Axes:
    """Draw each condition's average around an event as a line in a band.

    Parameters
    ----------
    curves : mapping of str to (ndarray, ndarray)
        Each condition's ``(mean, error)``, both ``(times,)``. The band is ``mean ± error``.
    times : ndarray
        ``(times,)`` in seconds from the event.
    ax : Axes, optional
        As in :func:`plot_matrix`.
    label : str
        The title of the y axis.
    colours : mapping or sequence, optional
        Matplotlib colours for the conditions, by name or in order.

    Returns
    -------
    Axes
        Those drawn on. ``ax.legend()`` adds the conditions' names.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.report import plot_event_locked
    >>> times, error = np.linspace(-1, 2, 31), np.full(31, 0.05)
    >>> curves = {"rest": (np.full(31, 0.2), error), "move": (0.2 + 0.3 * (times > 0), error)}
    >>> ax = plot_event_locked(curves, times, label="imCPCC")
    >>> [text.get_text() for text in ax.legend().get_texts()]
    ['rest', 'move']
    """
    ax = axes_or_new(ax)
    for name, colour in palette(curves, colours).items():
        mean, error = curves[name]
        ax.plot(times, mean, label=name, color=colour, linewidth=1.3)
        ax.fill_between(times, mean - error, mean + error, color=colour, alpha=0.2, lw=0)
    ax.axvline(0, color="0.4", linewidth=0.8, linestyle=":")
    ax.set(xlabel="time from the event (s)", ylabel=label, xlim=(times[0], times[-1]))
    return ax
