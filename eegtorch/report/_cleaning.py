"""The report of :func:`eegtorch.clean`: what was removed, by group and from each recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from eegtorch._files import FIGURES
from eegtorch._wording import counted, listed
from eegtorch.report._page import Page
from eegtorch.report._panels import add_settings, panels
from eegtorch.report._quality import add_excluded
from eegtorch.report._signals import plot_topography
from eegtorch.report._style import COLOURS

# What groups are compared in, with its title and the format of its values.
REMOVED = {
    "lost": ("signal lost", ".1%"),
    "channels_interpolated": ("channels interpolated", ".1f"),
    "components_removed": ("components removed", ".1f"),
    "variance_removed": ("variance removed by ICA", ".0%"),
    "notched": ("mains removed", ".0%"),
}
_LOSSES = {
    "before": ("missing, BAD or unlisted", "0.6"),
    "amplitude": ("amplitude", COLOURS[1]),
    "muscle": ("muscle", COLOURS[3]),
}
_STEP_HZ, _DECIBELS_SHOWN = 0.5, 70
_MAPS_A_ROW, _FILES_A_PAGE, _MOST_CHANNELS = 4, 100, 24
_FILES_UNFOLDED = 12


@dataclass(frozen=True, kw_only=True)
class Audit:
    """What was done to one file, in plain values. It is kept beside the cleaned file as JSON.

    ``components`` is how many ICA found, if it ran. Each that was removed has its fraction of the
    ``variance`` and one of the ``maps``, in µV. ``threshold`` and the ``typical`` segment's
    amplitude are in volts. ``losses`` has the starts and stops in seconds, by reason. ``before``
    and ``after`` are spectra in µV²/Hz, from 0.5 Hz in steps of that.
    """

    source: str
    seconds: float
    channels: int
    flaws: dict[str, Any]
    notch: float | None
    interpolated: list[str]
    left_bad: list[str]
    components: int | None
    variance: list[float]
    maps: list[list[float]]
    map_channels: list[str]
    map_positions: list[list[float | None]]
    threshold: float | None
    typical: float
    losses: dict[str, list[list[float]]]
    before: list[float]
    after: list[float]
    skipped: dict[str, str]


class Grouping(NamedTuple):
    """``members`` has the group of each row of the quality table.

    For each of ``REMOVED``, ``values`` is ``(subjects, groups)``, and ``p`` tests the groups.
    """

    by: str
    members: Sequence[str | None]
    values: Mapping[str, pd.DataFrame]
    p: Mapping[str, float]


def _decibels(spectra: Sequence[Sequence[float]]) -> np.ndarray:
    """Their mean, at the frequencies that all have."""
    if not (spectra := [spectrum for spectrum in spectra if spectrum]):
        return np.empty(0)
    power = np.array([spectrum[: min(map(len, spectra))] for spectrum in spectra], float)
    return 10 * np.log10(np.where(power > 0, power, np.nan)).mean(0)


def _draw_spectra(ax: Axes, audits: Sequence[Audit]) -> None:
    before = _decibels([audit.before for audit in audits])
    after = _decibels([audit.after for audit in audits])
    for label, curve, colour in (("before", before, "0.55"), ("after", after, COLOURS[0])):
        hz = _STEP_HZ * np.arange(1, len(curve) + 1)
        ax.plot(hz, curve, color=colour, label=label, linewidth=1.1)
    low, high = ax.get_ylim()  # A notch would take up all the height.
    ax.set(xlabel="frequency (Hz)", ylabel="power (dB re 1 µV²/Hz)")
    ax.set(xlim=(0, None), ylim=(max(low, high - _DECIBELS_SHOWN), high))
    ax.legend(loc="upper right")


def _add_spectra(page: Page, name: str, groups: Mapping[str, Sequence[Audit]]) -> None:
    caption = (
        "The mean spectrum of the channels, averaged in decibels over the recordings. After "
        "cleaning, the bad segments are left out."
    )
    with panels(page, name, caption, list(groups), aspect=0.8) as axes:
        for ax, audits in zip(axes, groups.values(), strict=True):
            _draw_spectra(ax, audits)
        lows, highs = zip(*(ax.get_ylim() for ax in axes), strict=True)
        for ax in axes:
            ax.set_ylim(min(lows), max(highs))


def _audits_of(rows: pd.DataFrame, audits: Mapping[str, Audit]) -> list[Audit]:
    return [audits[file] for file in rows["cleaned_file"].dropna().unique()]


def _add_grouping(
    page: Page, grouping: Grouping, quality: pd.DataFrame, audits: Mapping[str, Audit]
) -> None:
    page.heading(f"By {grouping.by}")
    names = list(grouping.values["lost"].columns)
    rows = {name: quality[[member == name for member in grouping.members]] for name in names}
    lines = [
        ["subjects", *(group["subject"].nunique() for group in rows.values()), ""],
        ["recordings", *map(len, rows.values()), ""],
        ["excluded", *((group["excluded"] != "").sum() for group in rows.values()), ""],
    ]
    for key, (title, form) in REMOVED.items():
        means = [f"{mean:{form}}" for mean in grouping.values[key].mean()]
        lines.append([title, *means, f"{grouping.p[key]:.2g}"])
    page.table(
        pd.DataFrame(lines, columns=["", *names, "p"]),
        "Means over subjects. The rank tests are paired if most subjects are in every group, and "
        "are not corrected for their number.",
    )
    shown = [key for key in REMOVED if key != "notched"]
    caption = "A dot for each subject, and a line at the group's mean."
    with panels(
        page, f"removed by {grouping.by}", caption, [REMOVED[key][0] for key in shown], aspect=1.1
    ) as axes:
        for ax, key in zip(axes, shown, strict=True):
            for k, name in enumerate(names):
                values = grouping.values[key][name].dropna()
                x = k + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
                ax.scatter(x, values, 12, COLOURS[k % len(COLOURS)], alpha=0.7, clip_on=False)
                ax.hlines(values.mean(), k - 0.35, k + 0.35, "black", linewidth=1.2)
            ax.set_xticks(range(len(names)), names, rotation=30, ha="right")
            is_fraction, top = REMOVED[key][1].endswith("%"), grouping.values[key].max(axis=None)
            ax.set_ylim(0, 1.05 * max(top, 0.05 if is_fraction else 1))
            ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=not is_fraction))
            if is_fraction:
                ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    groups = {name: _audits_of(group, audits) for name, group in rows.items()}
    _add_spectra(page, f"spectra by {grouping.by}", groups)


def _add_channels(page: Page, audits: Sequence[Audit]) -> None:
    names = [name for audit in audits for name in audit.interpolated]
    if names and len(audits) > 1:
        counts = [f"{name} ({count})" for name, count in pd.Series(names).value_counts().items()]
        page.text(f"Interpolated, and in how many files: {listed(counts, _MOST_CHANNELS)}.")


def _add_table(page: Page, quality: pd.DataFrame) -> None:
    rows = quality[quality["lost"].notna()].sort_values("lost", ascending=False, kind="stable")
    spans = {key: rows[key] for key in ("start", "stop") if key in rows}
    columns = {
        "file": [Path(name).name for name in rows["file"]],
        "subject": rows["subject"],
        **spans,
        "signal lost": rows["lost"].map("{:.1%}".format),
        "seconds left": rows["seconds_left"].map("{:.0f}".format),
        "threshold (µV)": 1e6 * rows["reject_threshold"].astype(float),
        "channels interpolated": rows["interpolated"],
        "components removed": rows["components_removed"],
        "mains (Hz)": rows["notch_hz"].astype(float),
    }
    page.table(pd.DataFrame(columns), "Those that lost most come first. quality.csv has more.")


def _described(audit: Audit) -> str:
    facts = [f"{audit.channels} channels, {audit.seconds:.0f} s"]
    facts.append(f"interpolated: {', '.join(audit.interpolated) or 'none'}")
    if audit.left_bad:
        facts.append(f"marked bad: {', '.join(audit.left_bad)}")
    if audit.components is not None:
        facts.append(f"ICA removed {len(audit.variance)} of {audit.components} components")
    if audit.notch:
        facts.append(f"notch at {audit.notch:g} Hz")
    if audit.skipped:
        facts.append(f"skipped: {', '.join(audit.skipped)}")
    return f"{audit.source}: {'; '.join(facts)}."


def _draw_losses(ax: Axes, audit: Audit) -> None:
    for reason, (label, colour) in _LOSSES.items():
        if spans := [(start, stop - start) for start, stop in audit.losses[reason]]:
            fraction = sum(length for _, length in spans) / audit.seconds
            ax.broken_barh(spans, (0, 1), color=colour, label=f"{label} {fraction:.1%}")
    ax.set(xlim=(0, audit.seconds), ylim=(0, 1), yticks=[], xlabel="time (s)", facecolor="0.95")
    ax.spines["left"].set_visible(False)
    if ax.collections:
        above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderpad": 0}
        ax.legend(ncols=3, fontsize=8, borderaxespad=0.2, **above)
    else:
        ax.set_title("no bad segment", fontsize=8, loc="left")


def _draw_map(ax: Axes, audit: Audit, number: int) -> None:
    values, points = np.array(audit.maps[number], float), np.array(audit.map_positions, float)
    peak = values[np.abs(values).argmax()]  # A component's sign is arbitrary.
    plot_topography(
        values / peak, audit.map_channels, ax=ax, limits=(-1, 1), positions=points, label=None
    )
    ax.set_title(f"{audit.variance[number]:.0%} of the variance", fontsize=8)


def _add_file(page: Page, number: int, audit: Audit) -> None:
    rows = max(-(-len(audit.maps) // _MAPS_A_ROW), 1)
    name = f"file {number:03} {Path(audit.source).stem}"
    with page.figure(name, _described(audit), 10, 1.2 + 1.4 * rows) as figure:
        grid = figure.add_gridspec(
            rows + 1,
            _MAPS_A_ROW + 1,
            height_ratios=[*[6] * rows, 1],
            width_ratios=[2.4, *[1] * _MAPS_A_ROW],
        )
        _draw_spectra(ax := figure.add_subplot(grid[:, 0]), [audit])
        ax.set_title(Path(audit.source).name[-40:], loc="left", fontweight="bold")
        for k in range(len(audit.maps)):
            _draw_map(figure.add_subplot(grid[k // _MAPS_A_ROW, 1 + k % _MAPS_A_ROW]), audit, k)
        if not audit.maps:
            (ax := figure.add_subplot(grid[0, 1:])).set_axis_off()
            text = "no ICA" if audit.components is None else "no component removed"
            ax.text(0.5, 0.5, text, ha="center", color="0.4")
        _draw_losses(figure.add_subplot(grid[-1, 1:]), audit)


def _add_lead(page: Page, quality: pd.DataFrame, notes: Sequence[str]) -> None:
    cleaned = quality[quality["excluded"] == ""]
    cards = [("recordings cleaned", f"{len(cleaned)}", f"of {len(quality)}")]
    for key in ("lost", "channels_interpolated", "components_removed"):
        title, form = REMOVED[key]
        most = f"{cleaned[key].max():{form}}".removesuffix(".0")
        cards.append((title, f"{cleaned[key].mean():{form}}", f"on average; at most {most}"))
    finding = (
        f"{len(cleaned)} of {counted(len(quality), 'recording')} can be used, with "
        f"{1 - cleaned['lost'].mean():.0%} of their signal."
    )
    page.lead(finding, cards, notes)


def write_cleaning_report(
    path: Path,
    quality: pd.DataFrame,
    audits: Mapping[str, Audit],
    groupings: Sequence[Grouping],
    *,
    notes: Sequence[str],
    subtitle: str,
    settings: Mapping[str, Mapping[str, Any]],
) -> None:
    """``audits`` are by cleaned file. A large cohort's further pages go beside those files."""
    page, every = Page("Cleaning", subtitle), list(audits.values())
    _add_lead(page, quality, notes)
    add_excluded(page, quality)
    for grouping in groupings:
        _add_grouping(page, grouping, quality, audits)
    page.heading("Recordings")
    if not groupings and len(every) > 1:
        _add_spectra(page, "spectra", {counted(len(every), "file"): every})
    _add_table(page, quality)
    _add_channels(page, every)
    page.heading("Each file", folded=len(every) > _FILES_UNFOLDED)
    page.text(
        "For each file: its spectrum, the maps of the removed components, and its bad segments. A "
        "blink peaks at the forehead, and a glance to the side has opposite signs at the temples. "
        "Any other map may be brain signal."
    )
    folder, further = Path(next(iter(audits))).parent, list[str]()
    for first in range(_FILES_A_PAGE, len(every), _FILES_A_PAGE):
        more = Page(f"Cleaning, from file {first + 1}", subtitle)
        for number, audit in enumerate(every[first : first + _FILES_A_PAGE], first + 1):
            _add_file(more, number, audit)
        further.append((folder / f"report-{len(further) + 2}.html").as_posix())
        more.write(path.parent / further[-1], path.with_name(FIGURES))
    if further:
        page.text(f"The first {_FILES_A_PAGE} are shown here, and the rest in {listed(further)}.")
    for number, audit in enumerate(every[:_FILES_A_PAGE], 1):
        _add_file(page, number, audit)
    add_settings(page, settings)
    page.write(path)
