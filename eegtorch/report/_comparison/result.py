"""What :func:`eegtorch.compare` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.report._comparison import figures
from eegtorch.report._groups import plot_roc
from eegtorch.report._results.choosing import OF_PAIRS, choice, plot_pairs, refuse, rows_with
from eegtorch.report._signals import plot_topography


@dataclass(frozen=True, eq=False)
class Comparison:
    """The tables of a comparison, as :func:`compare` and :func:`load_result` return them.

    In their columns, a, b, c and so on stand for the ``groups``. Three groups or more have no ROC
    and no ``regions``. A score has no ROC either.

    Attributes
    ----------
    groups : tuple of str
        The groups or conditions in order, or a score's two ends.
    paired : bool
        Whether each subject was compared with themselves.
    summary : str
        The design and the findings in words.
    tests : DataFrame
        A row for each pair or channel in each measure, band and condition, with the medians,
        ``effect`` and its 95% interval ``effect_low`` to ``effect_high``, ``p``, ``p_fdr``,
        ``p_max`` and ``significant``. Between two groups, a positive effect means higher in b.
        With several segment lengths or added noise it holds every repetition, and the other tables
        are of the first. The medians are as measured. Coupling also has each group's ``floor`` and
        debiased median, and ``p_measured``. Beside a finding of coupling, ``also_differs`` names
        power, signal-to-noise or peak width, and ``survives`` says whether ``p_adjusted``, which
        adjusts for them, is still small.
    markers : DataFrame
        The same tests of each subject's median over the pairs or channels, with its ROC, its
        split-half ``reliability`` and, where subjects have several sessions, its test-retest
        ``icc``. The columns that end in ``_cv`` score held-out subjects.
    regions : DataFrame
        The counts of significant tests by hemisphere.
    subjects : DataFrame
        Each subject's ``value`` of each marker; for coupling also ``floor`` and ``value_debiased``.
        ``half_1``, ``half_2``, ``session_1`` and so on are the values behind the reliability.
    repeats : DataFrame or None
        The repetitions side by side, if there are several.
    best : dict
        The marker with the highest ``auc``, and under ``auc_cv``, ``sensitivity_cv`` and
        ``specificity_cv`` how such a choice scores on held-out subjects. Empty without ROC.
    notes : tuple of str
        What was left out or changed, and what to beware of.
    post_hoc : DataFrame or None
        For three groups or more, the tests of every two for each marker and each significant
        test, with Holm's correction.
    networks : DataFrame or None
        The components of ``correction="network"``.
    quality : DataFrame
        The bad channels and segments of each recording, and why any was ``excluded``.
    noise_floor : DataFrame
        What unrelated channels give, by measure, band and length, for all and for each group.
    subjects_wide : DataFrame
        A row for each subject, with the manifest's columns and a column for each marker.
    subject_pairs : DataFrame
        As ``subjects``, for each pair or channel.
    spectra : DataFrame
        Each subject's ``power`` in µV²/Hz at each ``hz``, as the mean over the channels.
    ch_names : list of str
        The channels or regions.
    positions : ndarray or None
        Theirs, as ``(channels, 3)``.

    Notes
    -----
    ``auc``, ``sensitivity`` and ``specificity`` come from the subjects that chose the direction and
    the cut-off, and are optimistic. For the best of many markers, quote ``best["auc_cv"]``. The
    intervals are not corrected for the number of tests.

    Examples
    --------
    >>> from eegtorch.data import simulated
    >>> from eegtorch.workflows import compare
    >>> found = compare(simulated("stress", subjects=4, seconds=4), measure="power", bands="alpha")
    >>> found.groups, found.paired
    (('rest', 'arithmetic'), True)
    >>> len(found.tests), len(found.markers), len(found.subjects), len(found.subjects_wide)
    (19, 1, 8, 4)
    """

    groups: tuple[str, ...]
    paired: bool
    summary: str
    tests: pd.DataFrame = field(repr=False)
    markers: pd.DataFrame = field(repr=False)
    regions: pd.DataFrame = field(repr=False)
    subjects: pd.DataFrame = field(repr=False)
    repeats: pd.DataFrame | None = field(repr=False)
    best: dict[str, Any] = field(repr=False)
    notes: tuple[str, ...] = ()
    post_hoc: pd.DataFrame | None = field(default=None, repr=False)
    networks: pd.DataFrame | None = field(default=None, repr=False)
    quality: pd.DataFrame | None = field(default=None, repr=False)
    noise_floor: pd.DataFrame | None = field(default=None, repr=False)
    subjects_wide: pd.DataFrame | None = field(default=None, repr=False)
    subject_pairs: pd.DataFrame | None = field(default=None, repr=False)
    spectra: pd.DataFrame | None = field(default=None, repr=False)
    ch_names: list[str] = field(default_factory=list, repr=False)
    positions: np.ndarray | None = field(default=None, repr=False)

    @property
    def _first_tests(self) -> pd.DataFrame:
        """Without the repetitions."""
        return self.tests.drop_duplicates([*figures.PANEL, "channel", "channel_2"])

    def plot(
        self,
        kind: str = "boxes",
        *,
        measure: str | None = None,
        band: str | None = None,
        condition: str | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw one figure of the comparison.

        Parameters
        ----------
        kind : {"boxes", "effects", "roc", "spectra", "head", "circle", "matrix"}
            A marker's subjects; the markers' effects with their intervals; a marker's ROC curve;
            the groups' spectra; or the effects of single pairs. ``"head"`` and ``"circle"`` show
            the significant pairs and ``"matrix"`` all. For a measure of channels, ``"head"`` is a
            topography with stars on the significant ones.
        measure, band, condition : str, optional
            Which marker; among those that fit, the one with the smallest p.
        ax : Axes, optional
            The matplotlib axes to draw on; by default those of a new pyplot figure.
        **style
            Further arguments of the function in :mod:`eegtorch.report` that draws it, such as
            ``colours`` or ``cmap``.

        Returns
        -------
        Axes
            Those drawn on.
        """
        check_choice("kind of plot", kind, ["boxes", "effects", "roc", "spectra", *OF_PAIRS])
        if kind == "spectra":
            refuse(kind, measure=measure, band=band)
            if self.spectra is None:
                raise InputError("This result holds no spectra; run the comparison again.")
            condition = choice("condition", condition, self.spectra["condition"])
            spectra = rows_with(self.spectra, condition=condition)
            return figures.plot_group_spectra(spectra, self.groups, ax, **style)
        markers = self.markers.dropna(subset="p")
        markers = rows_with(markers, measure=measure, band=band, condition=condition)
        if kind == "effects":
            return figures.plot_effects(markers, self.groups, ax, **style)
        if kind in OF_PAIRS:
            return self._plot_places(kind, markers, ax=ax, **style)
        row = markers.sort_values("p", kind="stable").iloc[0]
        title = figures.named(row["feature"], row["condition"])
        table = figures.by_subject(self.subjects, row, self.groups)
        if kind == "boxes":
            ax = figures.plot_subjects(table, row, self.paired, ax, **style)
            ax.set_title(title, parse_math=False)
            return ax
        if "auc" not in row:
            raise InputError(
                "A ROC curve needs two groups or conditions; choose two with contrast=."
            )
        return plot_roc({title: figures.roc_of(table, row)}, ax=ax, **style)

    def _plot_places(self, kind: str, markers: pd.DataFrame, **style: Any) -> Axes:
        tests = self._first_tests
        ends = tests[["channel", "channel_2"]].isin(self.ch_names)
        tests = tests[ends.all(axis=1) | (ends["channel"] & (tests["channel_2"] == ""))]
        if kind != "head":
            tests = tests[tests["channel_2"] != ""]
        markers = markers.merge(tests[figures.PANEL].drop_duplicates())
        if markers.empty:
            raise InputError(f"The plot {kind!r} needs a measure of pairs, such as wpli.")
        row = markers.sort_values("p", kind="stable").iloc[0]
        tests = figures.rows_like(tests, row, figures.PANEL)
        limits = (0, tests["effect"].max()) if len(self.groups) > 2 else (-1, 1)
        style = {"limits": limits, "label": figures.effect_name(tests)} | style
        if (tests["channel_2"] == "").all():
            by_name = tests.set_index("channel").reindex(self.ch_names)
            style = {"marked": by_name["significant"].eq(True), "positions": self.positions} | style
            ax = plot_topography(by_name["effect"], self.ch_names, **style)
        else:
            if kind != "matrix":
                tests = tests.assign(effect=tests["effect"].where(tests["significant"]))
                style = {"top": None} | style
            matrix, directed = figures.effect_matrix(tests, self.ch_names)
            ax = plot_pairs(kind, matrix, self.ch_names, self.positions, directed, **style)
        ax.set_title(figures.named(row["feature"], row["condition"]), parse_math=False)
        return ax
