"""The report on connectivity over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Patch

from eegtorch._wording import counted
from eegtorch.functional import Band
from eegtorch.report._dynamic_figures import plot_courses, plot_event_locked
from eegtorch.report._matrices import plot_connections
from eegtorch.report._page import Page
from eegtorch.report._panels import add_settings, band_title, placed_count, readable
from eegtorch.report._quality import add_quality
from eegtorch.report._style import COLOURS

_METHODS = {"rici": "RICI windows", "sliding": "sliding windows", "sstd": "SSTD windows"}
_SHOWN_SECONDS = 60
_SHOWN_CONDITIONS = 6
_OF_SHORT_WINDOWS = (
    "A short window holds few independent cycles, so even unrelated channels score well above 0 "
    "in it. Compare times and conditions within a band, and check that their widths are alike; do "
    "not compare the levels with those of whole recordings."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class DynamicResult:
    """What the report shows. Times and widths are in seconds."""

    title: str
    simulated: bool
    label: str
    method: str
    bands: Sequence[Band]
    limits: np.ndarray  # (bands, 2): the least and the greatest width allowed
    ch_names: list[str]
    positions: np.ndarray | None  # (channels, 3), if any head is to be drawn
    pairs: list[tuple[int, int]]
    example: tuple[str, tuple[Any, ...]]  # a file's name; its times, values, widths and events
    table: pd.DataFrame
    lags: np.ndarray
    locked: Mapping[str, Any]  # each condition's event-locked averages
    notes: Sequence[str]
    quality: pd.DataFrame
    noise_floor: pd.DataFrame
    settings: Mapping[str, Mapping[str, Any]]

    @property
    def over_pairs(self) -> str:
        names = self.pair_names
        return f"for {names[0]}" if len(names) == 1 else f"averaged over {len(names)} pairs"

    @property
    def pair_names(self) -> list[str]:
        return [f"{self.ch_names[i]}-{self.ch_names[j]}" for i, j in self.pairs]


def _over_pairs(values: np.ndarray) -> np.ndarray:
    """Those with a channel marked bad are NaN, and left out."""
    return pd.DataFrame(values).mean().to_numpy()


def _add_courses(page: Page, result: DynamicResult) -> None:
    name, (times, value, _, events) = result.example
    shown, rows = times <= times[0] + _SHOWN_SECONDS, len(result.bands)
    times, value = times[shown], value[..., shown]
    events = [event for event in events if event[0] <= times[-1]]
    colours = dict(zip(sorted({name for *_, name in events}), COLOURS[:-1], strict=False))
    page.heading("Time courses")
    caption = f"{name}: {result.label} of each pair, and below it the same {result.over_pairs}."
    if events:
        caption += " Shading marks events."
    with page.figure("time courses", caption, 10, 2.3 * rows + 0.6) as fig:
        axes = fig.subplots(2 * rows, sharex=True, height_ratios=[2, 1] * rows)
        for band, part, top, bottom in zip(result.bands, value, axes[::2], axes[1::2], strict=True):
            plot_courses(part, times, result.pair_names, ax=top, label=result.label)
            top.set_title(band_title(band), loc="left")
            bottom.plot(times, _over_pairs(part), color="0.15", linewidth=0.8)
            bottom.set_ylabel(result.label)
            for onset, duration, event in events:
                colour = colours.get(event, "0.6")
                bottom.axvspan(onset, onset + duration, facecolor=colour, alpha=0.2)
                bottom.axvline(onset, color=colour, linewidth=0.8)
        axes[-1].set(xlabel="time (s)", xlim=axes[0].images[0].get_extent()[:2])
        if colours:
            patches = [Patch(color=colour, alpha=0.5) for colour in colours.values()]
            fig.legend(patches, list(colours), loc="outside upper right", ncols=len(colours))


def _add_widths(page: Page, result: DynamicResult) -> None:
    page.heading("Window widths")
    means = result.table.groupby("band", sort=False)["mean_width"].mean()
    rows = [
        (band_title(band), least, float(means[band.name]), most)
        for band, (least, most) in zip(result.bands, result.limits, strict=True)
    ]
    columns = ["band", "least allowed (s)", "mean (s)", "greatest allowed (s)"]
    page.table(pd.DataFrame(rows, columns=columns), "Over all recordings and pairs.")
    if result.method == "sliding":
        return
    name, (times, _, width, _) = result.example
    shown = times <= times[0] + _SHOWN_SECONDS
    caption = f"{name}: the median width over the pairs with its quartiles, and all widths."
    with page.figure("window widths", caption, 10, 1.4 * len(width) + 0.5) as fig:
        axes = fig.subplots(len(width), 2, squeeze=False, width_ratios=[4, 1])
        for band, part, (course, spread) in zip(result.bands, width, axes, strict=True):
            low, median, high = np.percentile(part[:, shown], [25, 50, 75], axis=0)
            course.fill_between(times[shown], low, high, alpha=0.3, linewidth=0)
            course.plot(times[shown], median, linewidth=0.8)
            course.set_title(band_title(band), loc="left")
            course.set_ylabel("width (s)")
            course.margins(x=0)
            levels, counts = np.unique(part, return_counts=True)
            spread.plot(levels, 100 * counts.cumsum() / part.size, drawstyle="steps-post")
            spread.set(ylabel="% at most", ylim=(0, 103))
        axes[-1, 0].set_xlabel("time (s)")
        axes[-1, 1].set_xlabel("width (s)")


def _add_locked_curves(page: Page, result: DynamicResult, locked: Mapping[str, Any]) -> None:
    panels = [("value", result.label)]
    if result.method != "sliding":
        panels.append(("width", "width (s)"))
    caption = (
        f"Around the events, {result.over_pairs}. Bands are one standard error: over subjects, "
        "or over trials where a condition has one subject. Windows and the band-pass look ahead, "
        "so a change can show before its event."
    )
    with page.figure("event locked", caption, 10, 2.1 * len(result.bands) + 0.6) as fig:
        axes = fig.subplots(len(result.bands), len(panels), squeeze=False)
        for k, (band, row) in enumerate(zip(result.bands, axes, strict=True)):
            for ax, (key, label) in zip(row, panels, strict=True):
                curves = {
                    name: (_over_pairs(getattr(one, key)[k]), getattr(one, f"{key}_error")[k])
                    for name, one in locked.items()
                }
                plot_event_locked(curves, result.lags, ax=ax, label=label)
                ax.set_title(band_title(band), loc="left")
        lines = axes[0, 0].lines[: len(locked)]
        fig.legend(lines, list(locked), loc="outside upper right", ncols=min(len(locked), 3))


def _mean_over(value: np.ndarray, lags: np.ndarray) -> np.ndarray:
    lags = lags & np.isfinite(value[0]).any(0)
    return value[..., lags].mean(-1) if lags.any() else np.full(value.shape[:-1], np.nan)


def _add_locked_heads(page: Page, result: DynamicResult, locked: Mapping[str, Any]) -> None:
    after, size = result.lags >= 0, len(result.ch_names)
    changes = np.array(
        [_mean_over(o.value, after) - _mean_over(o.value, ~after) for o in locked.values()]
    )
    if (
        result.positions is None
        or placed_count(result.positions) < 2
        or not np.isfinite(changes).any()
    ):
        return
    rows, columns = np.sort(result.pairs, 1).T
    caption = (
        "The pairs that change most: the mean after the event less the mean before. Not a test."
    )
    with page.figure(
        "event locked heads", caption, min(2.6 * len(locked) + 1, 10), 2.4 * len(result.bands)
    ) as fig:
        axes = fig.subplots(len(result.bands), len(locked), squeeze=False)
        for band, of_band, row in zip(result.bands, changes.swapaxes(0, 1), axes, strict=True):
            limit = float(np.nanmax(abs(of_band))) or 1.0
            for name, change, ax in zip(locked, of_band, row, strict=True):
                matrix = np.full((size, size), np.nan)
                matrix[rows, columns] = change
                label = f"change in {result.label}" if ax is row[-1] else None
                plot_connections(
                    matrix,
                    result.ch_names,
                    ax=ax,
                    top=12,
                    positions=result.positions,
                    limits=(-limit, limit),
                    label=label,
                )
                ax.set_title(f"{name}: {band.name}")


def _add_locked(page: Page, result: DynamicResult) -> None:
    page.heading("Event-locked averages")
    if not result.locked:
        page.text("The recordings have no events to average around.")
        return
    counts = [(name, one.trials, one.subjects) for name, one in result.locked.items()]
    page.table(pd.DataFrame(counts, columns=["condition", "trials", "subjects"]))
    commonest = sorted(result.locked, key=lambda name: -result.locked[name].trials)
    locked = {name: result.locked[name] for name in sorted(commonest[:_SHOWN_CONDITIONS])}
    if len(locked) < len(commonest):
        page.text(f"The {len(locked)} commonest are drawn; event_locked.csv has them all.")
    _add_locked_curves(page, result, locked)
    _add_locked_heads(page, result, locked)


def _add_means(page: Page, result: DynamicResult) -> None:
    page.heading("Means over time")
    groups = result.table.fillna({"label": "", "condition": ""}).groupby(
        ["label", "condition", "band"], sort=False
    )
    names = {"mean": f"mean {result.label}", "sd": "SD over time", "mean_width": "mean width (s)"}
    table = groups[list(names)].mean().astype(float).reset_index().rename(columns=names)
    page.table(readable(table), "Averaged over recordings and pairs; pairs.csv has each one.")


def _finding(result: DynamicResult) -> str:
    """The largest change at an event or, without events, the band that varies most."""
    after, changes = result.lags >= 0, {}
    for name, locked in result.locked.items():
        by_pair = _mean_over(locked.value, after) - _mean_over(locked.value, ~after)
        for band, change in zip(result.bands, _over_pairs(by_pair.T), strict=True):
            if np.isfinite(change):
                changes[name, band] = change
    if changes:
        name, band = max(changes, key=lambda key: abs(changes[key]))
        return (
            f"{result.label}, {result.over_pairs}, changes most after {name} in "
            f"{band_title(band)}: by {changes[name, band]:+.2g}. This is no test."
        )
    means = result.table.groupby("band")[["mean", "sd"]].mean().fillna(0)
    band = max(result.bands, key=lambda band: means["sd"][band.name])
    mean, sd = means.loc[band.name]
    return (
        f"{result.label} varies most over time in {band_title(band)}, with a mean of {mean:.2g} "
        f"and an SD of {sd:.2g}. Chance alone gives some of both."
    )


def write_dynamic_report(result: DynamicResult, path: Path) -> None:
    kind = "simulated recording" if result.simulated else "recording"
    files = counted(result.table["file"].nunique(), kind)
    page = Page(
        f"Dynamic connectivity: {result.title}",
        f"{result.label} in {_METHODS[result.method]}; {files}, "
        f"{counted(len(result.pairs), 'pair')}.",
    )
    cautions = [*result.notes, _OF_SHORT_WINDOWS]
    if result.simulated:
        cautions.insert(0, "The data are simulated. These figures say nothing about real people.")
    page.lead(_finding(result), [], cautions)
    _add_courses(page, result)
    _add_locked(page, result)
    _add_widths(page, result)
    _add_means(page, result)
    add_quality(page, result.quality, result.noise_floor)
    add_settings(page, result.settings)
    page.write(path)
