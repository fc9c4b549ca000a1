"""The evidence behind predictions, and its report."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch._channels import are_regions
from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._wording import counted
from eegtorch.report._matrices import axes_or_new, head_points, plot_connections, plot_matrix
from eegtorch.report._page import Page
from eegtorch.report._panels import measure_label, placed_count, readable
from eegtorch.report._results.choosing import rows_with
from eegtorch.report._signals import plot_topography
from eegtorch.report._style import Colours, palette

_MOST_SHOWN, _MOST_BARS, _MOST_FEATURES, _MOST_FILES = 8, 24, 10, 6
_SPACE_TITLES = {
    "electrodes": "electrodes",
    "whitened": "whitened mixes, not electrodes",
    "filters": "spatial filters, not electrodes",
    "groups": "groups of channels",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """What :func:`eegtorch.explain` returns. The column ``explanation`` joins its tables.

    Evidence is in the unit of the model's output. It is positive where it speaks for the predicted
    class, or raises the predicted number.

    Attributes
    ----------
    explained : DataFrame
        A row for each explanation: whose windows it is of, their ``prediction``, the ``baseline``,
        the output's ``change`` from there, and what each view leaves ``unexplained`` of that.
    table : DataFrame
        The ``evidence`` in each ``view``, ``"features"`` or ``"signal"``, summed ``by`` band,
        connection, channel and time. ``space`` says whether the channels in a ``name`` are
        ``"electrodes"``, or mixes of them.
    features : DataFrame
        The evidence of each of the model's features, with its measure, band, channels and time.
    signal : DataFrame or None
        That of each band, electrode and stretch of the window.
    windows : DataFrame or None
        Each window's own change from the baseline. None where the model pools the windows.
    notes : list of str
        What cannot be given for this model, and what to read with care.

    Examples
    --------
    >>> from eegtorch.data import simulated
    >>> from eegtorch.workflows import explain, train
    >>> corpus = simulated("stress", subjects=1, seconds=8)
    >>> small = {"model": {"name": "band_power", "bands": ["alpha"]}, "calibrate": False}
    >>> _ = train(corpus, "run", preprocess={"channels": ["O1", "O2"]}, cv={"folds": 0}, **small)
    >>> explain("run/model", corpus).explained["prediction"].tolist()
    ['rest', 'arithmetic']
    """

    explained: pd.DataFrame
    table: pd.DataFrame
    features: pd.DataFrame
    signal: pd.DataFrame | None
    windows: pd.DataFrame | None
    notes: list[str]

    def plot(
        self,
        kind: str = "channel",
        *,
        explanation: int = 1,
        view: str = "features",
        space: str | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw one explanation's evidence.

        Parameters
        ----------
        kind : {"channel", "connection", "band", "time"}
            What it is summed by.
        explanation : int
            Its number in ``explained``.
        view : {"features", "signal"}
            As in ``table``.
        space : str, optional
            For channels and connections, as in ``table``; by default the first.
        ax : Axes, optional
            The matplotlib axes to draw on; by default those of a new pyplot figure.
        **style
            ``cmap`` for a head, or the ``colours`` of bars, ``"against"`` and ``"for"``.

        Returns
        -------
        Axes
            Those drawn on.
        """
        check_choice("kind of plot", kind, ["channel", "connection", "band", "time"])
        check_choice("explanation", str(explanation), map(str, self.explained["explanation"]))
        sums = rows_with(self.table[self.table["explanation"] == explanation], view=view, by=kind)
        ax = axes_or_new(ax)
        if kind in ("band", "time"):
            _bars(ax, sums, f"By {kind}", **style)
            return ax
        if (sums := rows_with(sums[sums["space"].isin(_SPACE_TITLES)], space=space)).empty:
            raise InputError(f"This model's features belong to no {kind}.")
        sums = sums[sums["space"] == sums["space"].iloc[0]]
        draw = _channels if kind == "channel" else _connections
        draw(ax, sums, sums["space"].iloc[0], **style)
        return ax


def _limits(values: Any) -> tuple[float, float]:
    largest = float(np.nanmax(np.abs(values))) or 1.0
    return -largest, largest


def _bars(ax: Axes, sums: pd.DataFrame, title: str, colours: Colours = None) -> None:
    against, in_favour = palette(["against", "for"], colours).values()
    if len(sums) > _MOST_BARS:
        sums = sums.loc[sums["evidence"].abs().nlargest(_MOST_BARS).index.sort_values()]
        title += f" (the largest {_MOST_BARS})"
    ax.barh(
        range(len(sums)),
        sums["evidence"],
        color=[in_favour if value > 0 else against for value in sums["evidence"]],
    )
    ax.set_yticks(range(len(sums)), sums["name"], fontsize=7)
    ax.axvline(0, color="0.35", linewidth=0.8)
    margin = max(0.6, (6 - len(sums)) / 2)  # A single bar would fill the panel.
    ax.set(title=title, xlabel="evidence", ylim=(len(sums) - 1 + margin, -margin))


def _in_words_for(names: list[str], text: str) -> str:
    return text.replace("electrodes", "regions") if are_regions(names) else text


def _channels(ax: Axes, sums: pd.DataFrame, space: str, **style: Any) -> None:
    names = sums["name"].tolist()
    title = _in_words_for(names, f"By channel:\n{_SPACE_TITLES[space]}")
    if placed_count(head_points(names)) < max(len(names), 2):
        _bars(ax, sums, title, **style)
        return
    values = sums["evidence"].to_numpy()
    style = {"limits": _limits(values), "label": "evidence"} | style
    plot_topography(values, names, ax=ax, **style)
    ax.set_title(title)


def _connections(ax: Axes, sums: pd.DataFrame, space: str, **style: Any) -> None:
    """Both directions of a pair are drawn as one."""
    names = sorted({*sums["channel_a"], *sums["channel_b"]}, key=lambda name: (len(name), name))
    matrix = np.zeros((len(names), len(names)))
    rows, columns = (pd.Index(names).get_indexer(sums[end]) for end in ("channel_a", "channel_b"))
    np.add.at(matrix, (rows, columns), sums["evidence"])
    matrix += matrix.T
    on_head = placed_count(head_points(names)) == len(names)
    plot = plot_connections if on_head else plot_matrix
    style = {"limits": _limits(matrix), "label": "evidence"} | style
    plot(matrix, names, ax=ax, **style)
    ax.set_title(_in_words_for(names, f"By connection:\n{_SPACE_TITLES[space]}"))


def _add_features(page: Page, features: pd.DataFrame, sums: pd.DataFrame) -> None:
    spaces = [space for space in features["space"].unique() if space]
    by = {name: sums[sums["by"] == name] for name in ("band", "connection", "channel", "time")}
    name = f"explanation {features['explanation'].iloc[0]}"
    caption = "The model's features, by band and by time in the window."
    n_bars = min(max(len(by["band"]), len(by["time"])), _MOST_BARS)
    if n_bars > 1:
        with page.figure(f"{name} bands", caption, 9, 1.6 + 0.1 * n_bars) as figure:
            bands, times = figure.subplots(1, 2)
            _bars(bands, by["band"], "By band")
            _bars(times, by["time"], "By time in the window")
    for space in spaces:
        pairs = by["connection"][by["connection"]["space"] == space]
        channels = by["channel"][by["channel"]["space"] == space]
        caption = "The model's features, by channel."
        if len(pairs):
            caption = (
                "The model's features, by connection and by channel. The connections add up to "
                f"{pairs['evidence'].sum():.3g}. A channel has its own evidence, and half "
                "of that of its connections."
            )
        with page.figure(f"{name} {space}", caption, 9 if len(pairs) else 4.5, 3.6) as figure:
            axes = figure.subplots(1, 2 if len(pairs) else 1, squeeze=False)[0]
            _channels(axes[-1], channels, space)
            if len(pairs):
                _connections(axes[0], pairs, space)
    largest = features.loc[features["evidence"].abs().nlargest(_MOST_FEATURES).index]
    largest = largest.assign(measure=largest["measure"].map(measure_label))
    hidden = ["explanation", "branch"]
    if not largest["directed"].any():
        hidden.append("directed")
    caption = f"The largest of {counted(len(features), 'feature')}."
    page.table(readable(largest.drop(columns=hidden)), caption)


def _add_signal(page: Page, signal: pd.DataFrame, sums: pd.DataFrame) -> None:
    caption = _in_words_for(
        sums["name"][sums["by"] == "channel"].tolist(),
        "The same change, followed back to the signal at the electrodes. What a connection "
        "contributes is shared by its electrodes.",
    )
    name = f"explanation {signal['explanation'].iloc[0]} signal"
    with page.figure(name, caption, 10.4, 3.1) as figure:
        bands, channels, times = figure.subplots(1, 3, width_ratios=[2, 3, 4])
        _bars(bands, sums[sums["by"] == "band"], "By band")
        _channels(channels, sums[sums["by"] == "channel"], "electrodes")
        grid = signal.pivot_table("evidence", "band", "start", "sum", sort=False)
        edges, (low, high) = [*grid.columns, signal["stop"].max()], _limits(grid.to_numpy())
        rows = np.arange(len(grid) + 1) - 0.5
        mesh = times.pcolormesh(edges, rows, grid, cmap="RdBu_r", vmin=low, vmax=high)
        times.set_yticks(range(len(grid)), grid.index, fontsize=7)
        times.set(title="By band and time", xlabel="time in the window (s)")
        times.invert_yaxis()
        figure.colorbar(mesh, ax=times, label="evidence", shrink=0.7)


def _add_windows(page: Page, windows: pd.DataFrame) -> None:
    files = list(windows.groupby("file", sort=False))
    caption = "Each of these windows' change from the baseline, over its recording."
    if len(files) > _MOST_FILES:
        caption += f" The first {_MOST_FILES} of {len(files)} recordings are shown."
    with page.figure(
        f"explanation {windows['explanation'].iloc[0]} windows", caption, 9, 2
    ) as figure:
        ax = figure.add_subplot(xlabel="onset in the recording (s)", ylabel="evidence")
        shown = files[:_MOST_FILES]
        lines = [ax.plot(rows["onset"], rows["evidence"], "o", ms=4)[0] for _, rows in shown]
        ax.axhline(0, color="0.35", linewidth=0.8)
        names = [Path(str(name)).name for name, _ in shown]
        figure.legend(lines, names, loc="outside right upper", fontsize=7)


def _add_explanation(page: Page, evidence: Evidence, row: Any, target: str | None) -> None:
    def rows_of(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["explanation"] == row.explanation]

    where = [row.subject, Path(row.file).name]
    where.append(f"the window at {row.onset:g} s" if row.windows == 1 else f"{row.windows} windows")
    answer = row.prediction if target is None else f"{row.prediction:.4g}"
    page.heading(f"{row.explanation}. {', '.join(filter(None, where))}: {answer}")
    gap, of_signal = f"{abs(row.unexplained_features):.2g}", ""
    if np.isfinite(row.unexplained_signal):
        of_signal = f"; {abs(row.unexplained_signal):.2g} by the signal"
    page.cards(
        ("Prediction", answer, target or f"probability {row.probability:.2f}"),
        ("Change", f"{row.change:+.3g}", f"from {row.baseline_output:.3g} to {row.output:.3g}"),
        ("Left unexplained", gap, f"by the features{of_signal}"),
    )
    page.text(f"The baseline is {row.baseline}.")
    sums = rows_of(evidence.table)
    if evidence.signal is not None and of_signal:
        _add_signal(page, rows_of(evidence.signal), sums[sums["view"] == "signal"])
    _add_features(page, rows_of(evidence.features), sums[sums["view"] == "features"])
    if evidence.windows is not None and row.windows > 1:
        _add_windows(page, rows_of(evidence.windows))


def _finding(evidence: Evidence, target: str | None) -> str:
    """Of the first explanation."""
    row = next(evidence.explained.itertuples())
    answer = row.prediction if target is None else f"a {target} of {row.prediction:.4g}"
    sums = evidence.table[evidence.table["explanation"] == row.explanation]
    has_signal = (sums["view"] == "signal").any()
    sums = sums[sums["view"] == ("signal" if has_signal else "features")]
    is_band = (sums["by"] == "band") & sums["fmin"].notna()
    is_electrode = (sums["by"] == "channel") & (sums["space"] == "electrodes")
    text = f"For {row.subject} the model predicts {answer}."
    for kind, rows in (("bands", sums[is_band]), ("channels", sums[is_electrode])):
        if len(rows) > 1:
            text += f" Of the {kind}, {rows['name'][rows['evidence'].abs().idxmax()]} counts most."
    return text


def write_evidence_report(
    path: Path, evidence: Evidence, architecture: str, target: str | None
) -> None:
    explained = evidence.explained
    subtitle = f"{counted(len(explained), 'explanation')} of the model {architecture}"
    page = Page("The evidence behind the predictions", subtitle)
    output = "the predicted class's logit less the mean of the others'"
    meaning = "speaks for the predicted class, and blue against it"
    if target is not None:
        output, meaning = f"the predicted {target}", "raises it, and blue lowers it"
    page.lead(_finding(evidence, target), [], evidence.notes)
    page.text(
        f"The model's output is {output}. Its change from a baseline is divided into parts by "
        f"integrated gradients. Red {meaning}. The parts say what the model used, which may be an "
        "artefact; they are no test of a difference in the EEG."
    )
    if len(explained) > 1:
        columns = ["explanation", "subject", "file", "onset", "windows", "prediction", "change"]
        overview = explained[columns].assign(file=[Path(name).name for name in explained["file"]])
        page.table(readable(overview), digits=4)
    if len(explained) > _MOST_SHOWN:
        page.text(
            f"The first {_MOST_SHOWN} are drawn, and the tables hold all. To draw others, choose "
            "them with subject= or recording=."
        )
    for row in explained.head(_MOST_SHOWN).itertuples():
        _add_explanation(page, evidence, row, target)
    page.write(path)
