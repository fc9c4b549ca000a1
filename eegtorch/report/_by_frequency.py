"""Sections of the connectivity report that are finer than bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import NullLocator, ScalarFormatter

from eegtorch.functional import MEASURES
from eegtorch.report._matrices import colour_scale
from eegtorch.report._page import Page
from eegtorch.report._panels import panels

_MOST_PAIRS, _MOST_CONDITIONS, _MOST_SENSORS = 4, 8, 8
_ROUND_HZ = (1, 2, 4, 8, 13, 20, 30, 45, 70, 100, 150)


def _series(name: str, spectra: Any) -> dict[str, np.ndarray]:
    """Each of a few pairs, or else the mean of them all: (conditions, frequencies, times)."""
    measure, values = MEASURES[name], spectra.values[:_MOST_CONDITIONS] - MEASURES[name].neutral
    if len(spectra.pairs) <= _MOST_PAIRS:
        names = [(" → " if measure.has_arrows else " - ").join(pair) for pair in spectra.pairs]
        return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
    # A sign that is a direction would cancel in the mean.
    sizes = measure.signed and measure.directed
    values = np.ma.masked_invalid(abs(values) if sizes else values).mean(-1).filled(np.nan)
    return {f"{'mean size' if sizes else 'mean'} of {len(spectra.pairs):,} pairs": values}


def add_spectra(
    page: Page, name: str, label: str, spectra: Any, baseline: Sequence[float] | None
) -> None:
    series = _series(name, spectra)
    conditions = spectra.conditions[:_MOST_CONDITIONS]
    hz = spectra.frequencies
    more = ""
    if len(spectra.conditions) > len(conditions):
        more = " spectra.npz has the other conditions."
    if len(spectra.times) == 1:
        caption = f"{label} by frequency.{more}"
        with panels(page, f"{name} by frequency", caption, list(series), aspect=0.75) as axes:
            for ax, values in zip(axes, series.values(), strict=True):
                for condition, curve in zip(conditions, values[..., 0], strict=True):
                    ax.plot(hz, curve, ".-", linewidth=1, markersize=2, label=condition)
                ax.set(xlabel="frequency (Hz)", ylabel=label)
            if any(conditions):
                axes[0].legend()
        return
    maps = np.concatenate(list(series.values()))
    top = float(np.nanquantile(abs(maps), 0.995)) or 1.0
    colours, norm = colour_scale(maps, (-top, top) if baseline or np.nanmin(maps) < 0 else None)
    titles = [f"{condition}\n{pair}".strip() for pair in series for condition in conditions]
    caption = f"{label} by time and frequency. Near the ends the wavelets reach past the trials."
    if baseline:
        caption += " The bar marks the baseline."
    columns = len(conditions) if 1 < len(conditions) <= 4 else None
    with panels(
        page, f"{name} maps", caption + more, titles, columns=columns, bar=label, aspect=0.85
    ) as axes:
        for ax, values in zip(axes, maps, strict=True):
            ax.pcolormesh(
                spectra.times,
                hz,
                values,
                cmap=colours,
                norm=norm,
                shading="nearest",
                rasterized=True,
            )
            ax.set(xlabel="time from the cue (s)", ylabel="frequency (Hz)")
            if hz[-1] > 4 * hz[0]:
                ax.set(yscale="log", ylim=(hz[0], hz[-1]))
                ax.set_yticks([f for f in _ROUND_HZ if hz[0] <= f <= hz[-1]])
                ax.yaxis.set(major_formatter=ScalarFormatter(), minor_locator=NullLocator())
            if spectra.times[0] < 0:
                ax.axvline(0, color="0.2", linewidth=0.8, linestyle=":")
            if baseline:
                ax.axvspan(baseline[0], baseline[1], 0, 0.02, color="black", linewidth=0)


def add_comodulograms(page: Page, table: pd.DataFrame) -> None:
    for name, rows in table.groupby("measure", sort=False):
        label, is_ratio = MEASURES[name].label, "chance" in rows
        means = rows.groupby(["channel", "amplitude_hz", "phase_hz"]).mean(numeric_only=True)
        cells = means["value"] / means["chance"] if is_ratio else means["value"]
        best = cells.groupby("channel").max().idxmax()
        shown = {"mean over channels": cells.groupby(["amplitude_hz", "phase_hz"]).mean()}
        shown[f"{best}, which has the highest"] = cells[best]
        caption = f"Comodulogram of the {label}, as the mean over recordings. "
        caption += (
            f"Chance alone gives a few high ones among {len(cells):,} cells; values.csv has "
            "corrected p-values for whole bands."
            if is_ratio
            else "Chance alone gives more at slower phases; surrogates=200 allows for that."
        )
        colours, norm = colour_scale(np.hstack(list(shown.values())), None)
        bar = f"{label} / its surrogates' median" if is_ratio else label
        with panels(
            page, f"{name} comodulogram", caption, list(shown), bar=bar, aspect=0.8
        ) as axes:
            for ax, values in zip(axes, shown.values(), strict=True):
                grid = values.unstack().sort_index().sort_index(axis=1)
                ax.pcolormesh(
                    grid.columns, grid.index, grid, cmap=colours, norm=norm, shading="nearest"
                )
                ax.set(xlabel="phase (Hz)", ylabel="amplitude (Hz)")


def add_sensor_spectra(page: Page, table: pd.DataFrame, alpha: float) -> None:
    sensors = list(table["sensor"].unique()[:_MOST_SENSORS])
    caption = (
        "Coherence of each EEG channel with the sensor, as the mean over recordings and cues. In "
        f"one of them, chance passes the dotted line with a probability of {alpha:g} at one point, "
        "and the dashed line anywhere. A shaking head also moves the electrodes."
    )
    with panels(
        page, "peripheral", caption, sensors, columns=min(len(sensors), 2), aspect=0.7
    ) as axes:
        for ax, sensor in zip(axes, sensors, strict=True):
            rows = table[table["sensor"] == sensor]
            curves = rows.pivot_table("coherence", "hz", "channel")
            best = curves.max().idxmax()
            ax.plot(curves, color="0.75", linewidth=0.5)
            ax.plot(curves[best], label=f"{best}, highest at {curves[best].idxmax():.3g} Hz")
            for level, line in (("limit", ":"), ("limit_corrected", "--")):
                ax.axhline(rows[level].mean(), color="0.2", linewidth=0.8, linestyle=line)
            ax.set(xlabel="frequency (Hz)", ylabel="coherence")
            ax.legend()
