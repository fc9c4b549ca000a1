"""The report of a connectivity analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegtorch._arrays import mean_of_known
from eegtorch._channels import are_regions, find_channels
from eegtorch._wording import counted
from eegtorch.functional import MEASURES
from eegtorch.report._brain.circle import plot_circle
from eegtorch.report._by_frequency import add_comodulograms, add_sensor_spectra, add_spectra
from eegtorch.report._matrices import plot_connections, plot_matrix
from eegtorch.report._page import Page
from eegtorch.report._panels import add_settings, band_title, panels, placed_count, readable
from eegtorch.report._phase import add_phase
from eegtorch.report._quality import add_quality
from eegtorch.report._results.connectivity import ConnectivityResult, drawn_edges
from eegtorch.report._signals import plot_spectrogram, plot_topography

_STRONGEST, _IN_A_CIRCLE, _MOST_SENSORS = 20, 40, 4


@dataclass(frozen=True, kw_only=True)
class Overview:
    """A ``result``, with its ``means``, ``power`` and ``sides`` averaged over recordings."""

    result: ConnectivityResult
    positions: np.ndarray
    means: Mapping[str, np.ndarray]
    power: np.ndarray
    sides: Mapping[str, Mapping[str, np.ndarray]]
    alpha: float
    sensors: Sequence[str]
    seed: str | None
    baseline: Sequence[float] | None
    credit: str

    def titles_of(self, name: str) -> list[str]:
        return self.titles if MEASURES[name].by_band else ["all frequencies"]

    @property
    def titles(self) -> list[str]:
        return [band_title(band) for band in self.result.bands]

    @property
    def pairs(self) -> np.ndarray:
        return ~np.eye(len(self.result.ch_names), dtype=bool)


def _label(name: str) -> str:
    return f"|{MEASURES[name].label}|" if MEASURES[name].is_complex else MEASURES[name].label


def _size_label(name: str) -> str:
    measure = MEASURES[name]
    return f"|{_centred_label(name)}|" if measure.signed else _label(name)


def _centred_label(name: str) -> str:
    neutral = MEASURES[name].neutral
    return f"{_label(name)} - {neutral:g}" if neutral else _label(name)


def _reading(name: str) -> str:
    measure = MEASURES[name]
    if measure.caution:
        return " The two halves differ, but do not show who drives whom."
    if measure.has_arrows and measure.signed:
        return (
            " Positive means that the row leads the column. A lead is no proof of influence, and "
            "in phase a lag of over half a period looks like one."
        )
    return " Rows are sources and columns targets." if measure.has_arrows else ""


def _top(values: np.ndarray) -> float:
    return float(np.nanmax(abs(values), initial=0)) or 1.0


def _add_heat_maps(
    page: Page,
    shown: Overview,
    name: str,
    kind: str,
    matrices: np.ndarray,
    caption: str,
    bar: str,
    low: float = 0,
) -> None:
    top = _top(matrices[:, shown.pairs])
    with panels(page, f"{name} {kind}", caption, shown.titles_of(name), bar=bar) as axes:
        for ax, matrix in zip(axes, matrices, strict=False):
            plot_matrix(matrix, shown.result.ch_names, ax=ax, limits=(low * top, top), label=None)


def _add_measure(page: Page, shown: Overview, name: str) -> None:
    label, means, directed = _label(name), shown.means[name], MEASURES[name].has_arrows
    page.heading(label)
    if not MEASURES[name].lagged_only:
        page.text(f"{label} also counts coupling without lag, so volume conduction raises it.")
    parts = "cues" if "trials" in shown.result.segments else "windows"
    averaged = f" Mean over {parts} and recordings." if len(shown.result.segments) > 1 else ""
    change = "change in " if shown.baseline else ""
    caption, traits = f"{label} of each pair (no unit).{averaged}{_reading(name)}", MEASURES[name]
    low, bar = -(traits.signed or bool(change)), change + _centred_label(name)
    _add_heat_maps(page, shown, name, "matrix", means - traits.neutral, caption, bar, low=low)
    if placed_count(shown.positions) > 1:
        caption = f"The {_STRONGEST} strongest connections in each band, seen from above."
        if are_regions(shown.result.ch_names):
            caption += " Each dot is a region, in its lobe's colour."
        style: dict[str, Any] = {"top": _STRONGEST, "directed": directed, "label": None}
        edges = drawn_edges(name, means)
        style |= {"limits": (0, _top(edges[:, shown.pairs])), "positions": shown.positions}
        with panels(
            page, f"{name} head", caption, shown.titles_of(name), bar=change + _size_label(name)
        ) as axes:
            for ax, matrix in zip(axes, np.where(edges > 0, edges, np.nan), strict=False):
                plot_connections(matrix, shown.result.ch_names, ax=ax, **style)
    _add_circles(page, shown, name, change + _size_label(name))
    for seed in dict.fromkeys(filter(None, [shown.seed, *shown.sensors[:_MOST_SENSORS]])):
        _add_seed(page, shown, name, seed, bar)
    if name in shown.result.spectra:
        add_spectra(page, name, bar, shown.result.spectra[name], shown.baseline)
    if name in shown.result.significance:
        _add_significance(page, shown, name)
    if shown.result.segments["file"].duplicated().any() and "trials" not in shown.result.segments:
        _add_course(page, shown, name)


def _add_circles(page: Page, shown: Overview, name: str, bar: str) -> None:
    names, edges = shown.result.ch_names, drawn_edges(name, shown.means[name])
    if not are_regions(names) or len(names) < 2:
        return
    titles = shown.titles_of(name)
    for title, matrix in zip(titles, np.where(edges > 0, edges, np.nan), strict=False):
        caption = f"{_label(name)} in {title}: the {_IN_A_CIRCLE} strongest connections, by lobe."
        with page.figure(f"{name} circle {title}", caption, 7.5, 7) as figure:
            style: dict[str, Any] = {"directed": MEASURES[name].has_arrows, "label": bar}
            plot_circle(matrix, names, ax=figure.add_subplot(), top=_IN_A_CIRCLE, **style)


def _add_seed(page: Page, shown: Overview, name: str, seed: str, bar: str) -> None:
    row, measure = find_channels([str(seed)], shown.result.ch_names)[0], MEASURES[name]
    if row is None or placed_count(shown.positions) < 2:
        return
    means = np.where(shown.pairs, shown.means[name] - measure.neutral, np.nan)
    ways = {"with": means[:, row]}
    if measure.directed and not measure.is_complex:
        ways = {"to": means[:, :, row]} | ({} if measure.signed else {"from": means[:, row]})
    for way, values in ways.items():
        values = np.where(np.isfinite(shown.positions[:, 0]), values, np.nan)
        style: dict[str, Any] = {"positions": shown.positions, "label": None}
        top = _top(values)
        style["limits"] = -top if measure.signed or shown.baseline else 0, top
        caption = f"{_label(name)} of each channel {way} {shown.result.ch_names[row]}."
        with panels(
            page, f"{name} {way} {seed}", caption, shown.titles_of(name), bar=bar, aspect=0.95
        ) as axes:
            for ax, band_values in zip(axes, values, strict=False):
                plot_topography(band_values, shown.result.ch_names, ax=ax, **style)


def _add_values(page: Page, shown: Overview, values: pd.DataFrame) -> None:
    of_groups = values["measure"].map(lambda name: MEASURES[name].kind == "group")
    if len(rows := values[~of_groups]):
        means = rows.groupby(["measure", "band"], sort=False)["value"].mean().to_frame()
        if "p_max" in rows:
            passed = (rows["p_max"] <= shown.alpha).where(rows["p_max"].notna())
            share = passed.astype(float).groupby([rows["measure"], rows["band"]]).mean()
            means[f"fraction with corrected p ≤ {shown.alpha:g}"] = share
        caption = "Mean over channels and segments; values.csv has each."
        page.table(_labelled(means.reset_index()), caption)
    if len(rows := values[of_groups]):
        rows = rows.assign(groups=rows["channel"] + " - " + rows["channel_2"])
        means = rows.pivot_table("value", ["measure", "groups"], "band", sort=False)
        page.table(
            _labelled(means.reset_index()),
            "Between groups of channels, as the mean over segments. A search for the best mix "
            "finds some in unrelated channels too: compare like with like, not with 0.",
        )
        if "p_max" in rows:
            passed = rows.assign(passed=rows["p_max"] <= shown.alpha)
            shares = passed.pivot_table("passed", ["measure", "groups"], "band", sort=False)
            caption = (
                f"The fraction of segments with a corrected p ≤ {shown.alpha:g}, by surrogates."
            )
            page.table(_labelled(shares.reset_index()), caption)


def _add_significance(page: Page, shown: Overview, name: str) -> None:
    titles = shown.titles_of(name)
    p_values = {key: p[:, : len(titles)] for key, p in shown.result.significance[name].items()}
    tested = ~np.isnan(p_values["p"])
    rules = {"p": "uncorrected", "p_fdr": "FDR", "p_max": "max-statistic"}
    shares = {
        rule: (p_values[key] <= shown.alpha).sum((0, 2, 3)) / tested.sum((0, 2, 3))
        for key, rule in rules.items()
    }
    page.table(
        pd.DataFrame(shares, titles).map("{:.1%}".format).reset_index(names="band"),
        f"Pairs above their surrogates at p ≤ {shown.alpha:g}. Corrections cover "
        "all pairs and bands of one window or recording.",
    )
    often = (p_values["p_max"] <= shown.alpha).sum(0) / tested.sum(0).clip(1)
    caption = "How often each pair is significant after the max-statistic correction."
    _add_heat_maps(
        page, shown, name, "significant", 100 * often, caption, "windows or recordings (%)"
    )


def _add_course(page: Page, shown: Overview, name: str) -> None:
    files = shown.result.segments["file"]
    first = files[files.duplicated()].iloc[0]
    onsets = shown.result.segments["onset"][files == first].sort_values()
    values = np.nanmean(
        MEASURES[name].coupling(shown.result.matrices[name][onsets.index])[..., shown.pairs], -1
    )
    caption = f"The mean over pairs in each window of {Path(first).name}."
    with page.figure(f"{name} windows", caption, 10, 2.6) as fig:
        ax = fig.add_subplot(xlabel="window onset (s)", ylabel=_size_label(name))
        for title, course in zip(shown.titles_of(name), values.T, strict=False):
            ax.plot(onsets, course, ".-", linewidth=1, label=title)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return readable(table.assign(measure=table["measure"].map(_label)))


def _add_contrast(page: Page, shown: Overview, table: pd.DataFrame) -> None:
    before, after = shown.sides
    page.heading(f"Before and after: {before} against {after}")
    page.text(
        "Both keep the edges above one threshold, a fraction of the smaller of their maxima. "
        "This describes the two means; eegtorch compare tests the difference over subjects."
    )
    cut = table[(table["graph"] == "thresholded") & (table["side"] == before)]
    for name in shown.means:
        label, levels = _label(name), cut["threshold"][cut["measure"] == name].to_numpy()
        both = np.stack([side[name] for side in shown.sides.values()])
        edges = drawn_edges(name, both[:, : len(levels)])
        names = MEASURES[name].band_names(shown.result.bands)
        above_level = np.where(edges > levels[:, None, None], edges, np.nan)
        style: dict[str, Any] = {"limits": (0, _top(edges[..., shown.pairs])), "label": None}
        draw: Any = plot_matrix
        if placed_count(shown.positions) > 1:
            draw = plot_connections
            style |= {
                "top": None,
                "directed": MEASURES[name].has_arrows,
                "positions": shown.positions,
            }
        for start in range(0, len(levels), 3):
            chosen = range(len(levels))[start : start + 3]
            cells = [(k, side, band) for k, side in enumerate(shown.sides) for band in chosen]
            titles = [f"{side}\n{names[b]}, > {levels[b]:.2g}" for _, side, b in cells]
            caption = f"{label}: the edges above the shared threshold."
            columns = max(2, len(chosen))
            with panels(
                page,
                f"{name} before and after",
                caption,
                titles,
                columns=columns,
                bar=_size_label(name),
                aspect=1.1,
            ) as axes:
                for ax, (k, _, band) in zip(axes, cells, strict=True):
                    draw(above_level[k, band], shown.result.ch_names, ax=ax, **style)
        caption = f"{label}: {after} minus {before}."
        _add_heat_maps(
            page,
            shown,
            name,
            "difference",
            both[1] - both[0],
            caption,
            f"{label} difference",
            low=-1,
        )
    order = table.groupby(["measure", "graph", "band"], sort=False).ngroup()
    table = table.iloc[order.argsort(kind="stable")].rename(columns={"side": "condition"})
    page.table(_labelled(table), "The graph measures of both.")


def _add_power(page: Page, shown: Overview, spectrograms: Sequence[tuple[Any, ...]]) -> None:
    page.heading("Power")
    if placed_count(shown.positions):
        caption = "Band power. Each band has its own scale."
        if are_regions(shown.result.ch_names):
            caption += " Each hemisphere is seen from outside and, below that, from the midline."
        with panels(page, "power", caption, shown.titles, aspect=0.85) as axes:
            for ax, power in zip(axes, shown.power, strict=True):
                plot_topography(
                    power,
                    shown.result.ch_names,
                    ax=ax,
                    positions=shown.positions,
                    label="power (µV²)",
                )
    files = shown.result.segments["file"].nunique()
    caption = "Spectrogram of the analysed signal, as the mean over channels."
    if files > len(spectrograms):
        caption += f" The first {len(spectrograms)} of {files} recordings."
    with page.figure("spectrogram", caption, 10, 2.3 * len(spectrograms)) as figure:
        for k, (name, *spectrum) in enumerate(spectrograms):
            ax = figure.add_subplot(len(spectrograms), 1, k + 1, title=name)
            plot_spectrogram(*spectrum, ax=ax)


def _mean_couplings(shown: Overview) -> pd.DataFrame:
    """Over all pairs, by band and measure."""
    columns = {}
    for name, matrices in shown.means.items():
        means = np.nanmean(MEASURES[name].coupling(matrices)[:, shown.pairs], 1)
        titles = shown.titles_of(name)
        columns[_size_label(name)] = pd.Series(means[: len(titles)], titles)
    return pd.concat(columns, axis=1).reset_index(names="band")


def _finding(shown: Overview) -> str:
    """Of the first measure. Chance is higher in a narrow band, so the bands count beyond it."""
    if not shown.means:
        return "These measures describe channels or the whole head; the overview has their means."
    (name, matrices), result = next(iter(shown.means.items())), shown.result
    measure = MEASURES[name]
    bands = measure.band_names(result.bands)
    sizes = np.where(shown.pairs, measure.coupling(matrices[: len(bands)]), np.nan)
    means, floor = mean_of_known(sizes.reshape(len(bands), -1).T), np.zeros(len(bands))
    if result.noise_floor is not None and not shown.baseline:
        floors = result.noise_floor[result.noise_floor["measure"] == name]
        floor = floors.groupby("band")["mean"].mean().reindex(bands).fillna(0).to_numpy()
    if np.isnan(means).all():
        return f"No pair has a value of {_label(name)}; see the signal quality."
    best = int(np.nanargmax(means - floor))
    a, b = divmod(int(np.nanargmax(sizes[best])), len(result.ch_names))
    where = f"in {shown.titles_of(name)[best]}: {means[best]:.2g} over all pairs"
    text = f"{_size_label(name)} is highest {where}."
    if floor[best]:
        text = (
            f"{_size_label(name)} lies furthest above its noise floor {where}, where unrelated "
            f"channels give {floor[best]:.2g}."
        )
    names, quality = result.ch_names, result.quality
    text += f" The strongest pair there is {names[a]} and {names[b]}, with {sizes[best, a, b]:.2g}."
    if not measure.lagged_only:
        return f"{text} Volume conduction alone can give that."
    if quality is not None and (quality["skew_ms"].notna() & ~quality["skew_removed"]).any():
        return f"{text} Uncorrected sampling delays between channels can give that by themselves."
    return text


def _add_pairs(page: Page, shown: Overview) -> None:
    page.table(_mean_couplings(shown), "Mean over all pairs.")
    for name in shown.means:
        _add_measure(page, shown, name)
    page.heading("Graph measures")
    graphs = shown.result.graphs.groupby(["measure", "graph", "band"], sort=False).mean(
        numeric_only=True
    )
    page.table(
        _labelled(graphs.reset_index().assign(edges=lambda t: t["edges"].round().astype(int))),
        "Means over recordings. A weighted graph has every edge, with length 1 / weight; a "
        "thresholded or proportional one has unweighted edges. Path length counts only the pairs "
        "that have a path.",
    )


def write_connectivity_report(
    path: Path,
    shown: Overview,
    spectrograms: Sequence[tuple[Any, ...]],
    settings: Mapping[str, Mapping[str, Any]],
) -> None:
    files, segments = shown.result.segments["file"].unique(), shown.result.segments
    sizes = [
        counted(
            len(shown.result.ch_names),
            "region" if are_regions(shown.result.ch_names) else "channel",
        ),
        f"{segments['duration'].sum():,.0f} s",
    ]
    if "trials" in segments:
        fewest, most = min(segments["trials"]), max(segments["trials"])
        span = f"{fewest} to {most}" if most > fewest else fewest
        sizes.append(f"across {span} trials at a time")
    elif len(segments) > len(files):
        sizes.append(counted(len(segments), "segment"))
    subject = Path(files[0]).name if len(files) == 1 else counted(len(files), "recording")
    page = Page(f"Connectivity: {subject}", ", ".join(sizes), shown.credit)
    page.lead(_finding(shown), [], shown.result.notes)
    page.heading("Overview")
    if shown.result.values is not None:
        _add_values(page, shown, shown.result.values)
    if shown.baseline:
        page.text(
            f"Measures of pairs and groups are changes from the baseline, {shown.baseline[0]:g} "
            f"to {shown.baseline[1]:g} s. Connections and graphs show the increases."
        )
    if shown.means:
        _add_pairs(page, shown)
    if shown.result.peripheral is not None:
        page.heading("EEG against the peripheral channels")
        add_sensor_spectra(page, shown.result.peripheral, shown.alpha)
    if shown.result.comodulogram is not None:
        page.heading("Phase-amplitude coupling")
        add_comodulograms(page, shown.result.comodulogram)
    if shown.result.contrast is not None:
        _add_contrast(page, shown, shown.result.contrast)
    if shown.result.phase is not None:
        add_phase(page, shown.result.phase, shown.result.ch_names, shown.result.bands, shown.alpha)
    _add_power(page, shown, spectrograms)
    add_quality(page, shown.result.quality, shown.result.noise_floor)
    add_settings(page, settings)
    page.write(path)
