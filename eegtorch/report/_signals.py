"""Figures of single channels and pairs: topographies, spectrograms and phase histograms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator, PercentFormatter

from eegtorch._channels import are_regions
from eegtorch._errors import InputError
from eegtorch.report._brain.outline import draw_from_the_sides, from_the_sides
from eegtorch.report._matrices import axes_or_new, colour_scale, draw_head, head_points
from eegtorch.report._style import Colours, palette

_FEWEST_TO_INTERPOLATE = 8


def plot_topography(
    values: np.ndarray,
    ch_names: Sequence[str],
    *,
    ax: Axes | None = None,
    limits: tuple[float, float] | None = None,
    marked: np.ndarray | None = None,
    positions: np.ndarray | None = None,
    label: str | None = "",
    cmap: Any = None,
) -> Axes:
    """Draw a value for each channel as a map on a head.

    Under eight channels are drawn as discs, since a map would invent most of the head. So are
    regions, on each hemisphere's outer face and, below that, its inner one. NaN and channels
    without a known position are left out.

    Parameters
    ----------
    values : array-like
        ``(channels,)``.
    ch_names, positions
        As in :func:`plot_connections`.
    marked : array-like of bool, optional
        ``(channels,)``: which get a star, such as the significant ones.
    ax, limits, label, cmap : optional
        As in :func:`plot_matrix`.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    The colours between and beyond the electrodes are estimated, and a peak on the scalp need not
    lie over its source.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.report import plot_topography
    >>> power = np.array([4.0, 9.0, 31.0, 28.0])
    >>> ax = plot_topography(power, ["Fz", "Cz", "O1", "O2"], marked=power > 20, label="µV²")
    >>> len(ax.collections[-1].get_offsets())  # the stars
    2
    """
    ax = axes_or_new(ax)
    points = head_points(ch_names, positions)
    values = np.asarray(values, dtype=float)
    is_shown = np.isfinite(points).all(1) & np.isfinite(values)
    colours, norm = colour_scale(values[is_shown], limits, cmap)
    points = points / np.nanmax(np.hypot(*points.T), initial=1)  # All within the outline.
    if are_regions(ch_names):
        points = from_the_sides(ch_names, positions)
    x, y = points[is_shown].T
    distinct = len(np.unique(points[is_shown].round(6), axis=0)) == is_shown.sum()
    if are_regions(ch_names):
        draw_from_the_sides(ax)
        rising = np.argsort(abs(values[is_shown]))  # so that no large value is hidden
        shown: dict[str, Any] = {
            "cmap": colours,
            "norm": norm,
            "edgecolors": "0.35",
            "linewidths": 0.3,
        }
        ax.scatter(x[rising], y[rising], 55, values[is_shown][rising], **shown)
    elif is_shown.sum() >= _FEWEST_TO_INTERPOLATE and distinct and min(np.ptp(x), np.ptp(y)) > 0.3:
        from mne.viz import plot_topomap

        style = {"outlines": None, "contours": 0, "sensors": False, "res": 96, "show": False}
        image, _ = plot_topomap(
            values[is_shown], points[is_shown], axes=ax, sphere=1.0, extrapolate="head", **style
        )
        image.set(cmap=colours, norm=norm)
        image.set_clip_path(draw_head(ax))
        ax.scatter(x, y, 3, "black", linewidths=0)
    else:
        draw_head(ax)
        ax.scatter(x, y, 260, values[is_shown], cmap=colours, norm=norm, edgecolors="0.35")
        for k in np.flatnonzero(is_shown).tolist():
            below: dict[str, Any] = {
                "xytext": (0, -17),
                "textcoords": "offset points",
                "ha": "center",
            }
            ax.annotate(ch_names[k], tuple(points[k]), fontsize=7, parse_math=False, **below)
    if marked is not None:
        x, y = points[is_shown & np.asarray(marked, dtype=bool)].T
        ax.scatter(x, y, 70, "white", marker="*", edgecolors="black", linewidths=0.6, zorder=4)
    if label is not None:
        ax.figure.colorbar(ScalarMappable(norm, colours), ax=ax, label=label, shrink=0.7)
    return ax


def plot_spectrogram(
    power: np.ndarray,
    times: np.ndarray,
    frequencies: np.ndarray,
    *,
    ax: Axes | None = None,
    cmap: Any = "viridis",
) -> Axes:
    """Draw a spectrogram on a decibel scale, ``10 * log10(power)``.

    The colours run from the 1st to the 99.8th percentile.

    Parameters
    ----------
    power : array-like
        A ``(frequencies, times)`` power density in µV²/Hz. What is not above 0 stays blank.
    times : array-like
        ``(times,)``: the segments' evenly spaced centres, in seconds.
    frequencies : array-like
        ``(frequencies,)`` in Hz, evenly spaced.
    ax, cmap : optional
        As in :func:`plot_matrix`.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    Recordings are in volts. Unless you multiply the signal by 1e6 first, the scale reads 120 dB
    too low.

    Examples
    --------
    >>> from scipy.signal import spectrogram
    >>> from eegtorch.data.simulators import switching_sines
    >>> from eegtorch.report import plot_spectrogram
    >>> microvolts = 1e6 * switching_sines().recording.data[0]
    >>> frequencies, times, power = spectrogram(microvolts, 256)
    >>> plot_spectrogram(power, times, frequencies).get_ylabel()
    'frequency (Hz)'
    """
    ax, power = axes_or_new(ax), np.asarray(power, dtype=float)
    decibels = 10 * np.log10(np.where(power > 0, power, np.nan))
    low, high = np.nanpercentile(decibels, [1, 99.8]) if (power > 0).any() else (0, 1)
    edges = []
    for centres in (np.asarray(times), np.asarray(frequencies)):
        half = np.diff(centres).mean() / 2 if len(centres) > 1 else 0.5
        edges.append(np.append(centres - half, centres[-1] + half))
    mesh = ax.pcolormesh(*edges, decibels, cmap=cmap, vmin=low, vmax=high, rasterized=True)
    ax.set(xlabel="time (s)", ylabel="frequency (Hz)")
    ax.figure.colorbar(mesh, ax=ax, label="power (dB re 1 µV²/Hz)", pad=0.02)
    return ax


def plot_phase_histogram(
    shares: np.ndarray,
    *,
    mean_degrees: float | None = None,
    ax: Axes | None = None,
    colours: Colours = None,
) -> Axes:
    """Draw the histogram of a pair's phase differences on polar axes.

    The dashed ring is the uniform level.

    Parameters
    ----------
    shares : array-like
        ``(bins,)``: the fractions of the samples in equal bins from -180 to 180 degrees, which sum
        to 1.
    mean_degrees : float, optional
        The mean direction, which is drawn as a line.
    ax : Axes, optional
        Axes made with ``projection="polar"``; by default those of a new pyplot figure.
    colours : mapping or sequence, optional
        Matplotlib colours for ``"bars"`` and ``"mean"``, by name or in that order.

    Returns
    -------
    Axes
        Those drawn on.

    Notes
    -----
    A peak at 0 or 180 degrees may be volume conduction. In a few seconds of signal, chance alone
    makes peaks.

    References
    ----------
    Kušan 2022

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.report import plot_phase_histogram
    >>> radians = np.random.default_rng(0).vonmises(np.pi / 4, 2, 5000)
    >>> counts, _ = np.histogram(radians, 20, (-np.pi, np.pi))
    >>> ax = plot_phase_histogram(counts / counts.sum(), mean_degrees=45)
    >>> ax.name, len(ax.patches)
    ('polar', 20)
    """
    ax, shares = axes_or_new(ax, projection="polar"), np.asarray(shares, dtype=float)
    if ax.name != "polar":
        raise InputError("A phase histogram needs polar axes; make them with projection='polar'.")
    width, top = 2 * np.pi / len(shares), 1.05 * max(shares.max(), 2 / len(shares))
    starts = -np.pi + width * np.arange(len(shares))
    bars, mean = palette(["bars", "mean"], colours).values()
    ax.bar(starts, shares, width, align="edge", color=bars, edgecolor="white", linewidth=0.4)
    ax.plot(np.linspace(0, 2 * np.pi, 73), np.full(73, 1 / len(shares)), "k--", linewidth=0.7)
    if mean_degrees is not None:
        ax.plot(np.radians([mean_degrees] * 2), [0, top], color=mean, linewidth=1.5)
    ax.set_xticks(np.radians([0, 90, 180, 270]), ["0°", "90°", "180°", "-90°"])
    ax.set_ylim(0, top)
    ax.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], prune="lower"))
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.tick_params(labelsize=7, pad=0)
    ax.set(rlabel_position=125)
    return ax
