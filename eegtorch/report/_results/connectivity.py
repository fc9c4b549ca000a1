"""What :func:`connectivity` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from eegtorch._arrays import mean_of_known
from eegtorch._checks import check_choice
from eegtorch._errors import import_extra
from eegtorch.functional import MEASURES, Band
from eegtorch.report._results.choosing import OF_PAIRS, choice, plot_pairs, refuse, rows_with
from eegtorch.report._signals import plot_topography

_SEGMENTS_AT_ONCE = 32


class TrialSpectra(NamedTuple):
    """A measure across trials, as ``values`` of ``(conditions, frequencies, times, pairs)``.

    Each recording counts once in a condition. ``times`` are seconds from the cue; tapers give a
    single one, which is NaN. CPCC is given as its size.
    """

    values: np.ndarray
    conditions: list[str]
    frequencies: np.ndarray
    times: np.ndarray
    pairs: list[tuple[str, str]]


def drawn_edges(name: str, matrices: np.ndarray) -> np.ndarray:
    """A line without an arrow stands for the stronger of its two directions."""
    edges = MEASURES[name].edge_weights(matrices)
    return edges if MEASURES[name].has_arrows else np.fmax(edges, edges.swapaxes(-1, -2))


@dataclass(frozen=True, eq=False)
class ConnectivityResult:
    """The connectivity of segments, as :func:`connectivity` and :func:`load_result` return it.

    A segment is a window, an epoch or a whole recording; across trials, it is all of a recording's
    trials of one cue. The tables of graphs, channels and phases describe each recording (and cue)
    as a whole.

    Attributes
    ----------
    ch_names : list of str
        The channels of all recordings.
    bands : tuple of Band
        Their names, and edges in Hz.
    segments : DataFrame
        A row for each, in the order of the recordings and of time: ``file``, ``subject``,
        ``label``, ``condition``, ``cue``, and ``onset`` and ``duration`` in seconds.
    matrices : dict of str to ndarray
        Each measure of pairs as ``(segments, bands, channels, channels)``, with NaN for channels
        that a recording lacks or marks as bad.
    power : ndarray
        ``(segments, bands, channels)`` in µV².
    significance : dict
        With surrogates, ``significance[measure]`` has ``p``, ``p_fdr`` and ``p_max`` in the
        matrices' shape. The corrections cover one measure's pairs and bands in one segment.
    graphs : DataFrame
        Global efficiency, strength, clustering and path length, by measure, band and kind of graph.
    channels : DataFrame
        Each channel's power, strength and clustering.
    phase : DataFrame or None
        Each pair's phase histogram, circular statistics, tests and class.
    contrast : DataFrame or None
        The graphs of the before/after view, under one threshold.
    notes : tuple of str
        What was left out or changed, and what to beware of.
    values : DataFrame or None
        The measures of channels, of groups and of the whole head, by segment.
    quality : DataFrame
        The bad channels and segments of each recording, and why any was ``excluded``.
    noise_floor : DataFrame
        What unrelated channels give, by measure, band and length.
    events : ndarray
        The segments as MNE describes epochs, ``(segments, 3)``.
    event_id : dict of str to int
        The cues' codes in ``events``.
    spectra : dict
        Across trials, each measure by frequency and time: its ``values`` are
        ``(conditions, frequencies, times, pairs)``, and fields of those names label the axes.
    comodulogram : DataFrame or None
        With phase-amplitude coupling, its value by the frequencies of phase and amplitude.
    peripheral : DataFrame or None
        The coherence of the EEG with peripheral channels, by frequency.
    cautions : dict
        For each ``(measure, band)`` that calls for it, what in the signals could mislead, such as
        ``"evoked response"``. ``pairs`` and ``values`` then have a column ``caution``.
    positions : ndarray or None
        The channels', as ``(channels, 3)``.

    Examples
    --------
    >>> from eegtorch.data import Windowing, simulators
    >>> from eegtorch.workflows import connectivity
    >>> recording = simulators.band_noise(channels=3, seconds=8).recording
    >>> result = connectivity(recording, bands=["alpha"], windowing=Windowing(duration=4))
    >>> result.matrices["wpli"].shape, result.segments["onset"].tolist()
    ((2, 1, 3, 3), [0.0, 4.0])
    >>> len(result.pairs)  # three pairs in two windows
    6
    """

    ch_names: list[str]
    bands: tuple[Band, ...]
    segments: pd.DataFrame = field(repr=False)
    matrices: dict[str, np.ndarray] = field(repr=False)
    power: np.ndarray = field(repr=False)
    significance: dict[str, dict[str, np.ndarray]] = field(repr=False)
    graphs: pd.DataFrame = field(repr=False)
    channels: pd.DataFrame = field(repr=False)
    phase: pd.DataFrame | None = field(repr=False)
    contrast: pd.DataFrame | None = field(repr=False)
    notes: tuple[str, ...] = ()
    values: pd.DataFrame | None = field(default=None, repr=False)
    quality: pd.DataFrame | None = field(default=None, repr=False)
    noise_floor: pd.DataFrame | None = field(default=None, repr=False)
    events: np.ndarray | None = field(default=None, repr=False)
    event_id: dict[str, int] | None = field(default=None, repr=False)
    spectra: dict[str, TrialSpectra] = field(default_factory=dict, repr=False)
    comodulogram: pd.DataFrame | None = field(default=None, repr=False)
    peripheral: pd.DataFrame | None = field(default=None, repr=False)
    cautions: dict[tuple[str, str], str] = field(default_factory=dict, repr=False)
    positions: np.ndarray | None = field(default=None, repr=False)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """The matrices as a table, with a row for each segment, measure, band and pair.

        Directed measures run from ``channel_a`` to ``channel_b``. A complex measure's ``value`` is
        its size, beside ``real`` and ``imag``. NaN entries have no row.
        """
        return pd.concat(
            self._pair_blocks() if self.matrices else [pd.DataFrame()], ignore_index=True
        )

    def _pair_blocks(self) -> Iterator[pd.DataFrame]:
        any_complex = any(np.iscomplexobj(matrix) for matrix in self.matrices.values())
        # Categories keep a table of millions of rows small, and quick to write.
        about = self.segments.apply(lambda c: c if c.dtype.kind in "if" else c.astype("category"))
        names = pd.Categorical(self.ch_names)
        for name, every in self.matrices.items():
            bands = pd.Categorical(MEASURES[name].band_names(self.bands))
            matrix = every[:, : len(bands)]
            a, b = MEASURES[name].places(len(names))
            for start in range(0, len(matrix), _SEGMENTS_AT_ONCE):
                segment, band, pair = np.nonzero(
                    ~np.isnan(matrix[start : start + _SEGMENTS_AT_ONCE, :, a, b])
                )
                cells = segment + start, band, a[pair], b[pair]
                values, is_complex = matrix[cells], np.iscomplexobj(matrix)
                columns: dict[str, Any] = {
                    "measure": name,
                    "band": bands[band],
                    "channel_a": names[a[pair]],
                    "channel_b": names[b[pair]],
                    "value": abs(values) if is_complex else values,
                }
                if any_complex:
                    columns["real"] = values.real if is_complex else values * np.nan
                    columns["imag"] = values.imag if is_complex else values * np.nan
                columns |= {key: p[cells] for key, p in self.significance.get(name, {}).items()}
                if self.cautions:
                    texts = [self.cautions.get((name, band), "") for band in bands]
                    columns["caution"] = pd.Categorical(texts)[band]
                yield about.iloc[cells[0]].reset_index(drop=True).assign(**columns)

    def plot(
        self,
        kind: str = "matrix",
        *,
        measure: str | None = None,
        band: str | None = None,
        where: Mapping[str, str] | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the mean over the segments.

        Parameters
        ----------
        kind : {"matrix", "head", "circle", "power"}
            All pairs as a heat map, the strongest on a head or in a circle, or the power's
            topography.
        measure, band : str, optional
            By default the first.
        where : mapping, optional
            Only the segments with these values in ``segments``, such as ``{"cue": "T1"}``.
        ax : Axes, optional
            The matplotlib axes to draw on; by default those of a new pyplot figure.
        **style
            Further arguments of the function in :mod:`eegtorch.report` that draws it, such as
            ``cmap``, ``limits`` or ``top``.

        Returns
        -------
        Axes
            Those drawn on.
        """
        check_choice("kind of plot", kind, [*OF_PAIRS, "power"])
        for column in where or ():
            check_choice("column of segments", column, self.segments.columns)
        rows = rows_with(self.segments, **where or {}).index
        names = [band.name for band in self.bands]
        number = names.index(band := choice("band", band, names))
        if kind == "power":
            refuse(kind, measure=measure)
            style = {"label": f"{band} power (µV²)", "positions": self.positions} | style
            power = mean_of_known(self.power[rows, number])
            return plot_topography(power, self.ch_names, ax=ax, **style)
        traits = MEASURES[measure := choice("measure of pairs", measure, self.matrices)]
        values = self.matrices[measure][rows, number]
        matrix = mean_of_known(abs(values) if traits.is_complex else values)
        if kind != "matrix":
            edges = drawn_edges(measure, matrix)
            matrix = np.where(edges > 0, edges, np.nan)
        style = {"label": f"{traits.label}, {band}" if traits.by_band else traits.label} | style
        return plot_pairs(
            kind, matrix, self.ch_names, self.positions, traits.has_arrows, ax=ax, **style
        )

    def to_mne(self, measure: str | None = None, *, average: bool = True) -> Any:
        """Convert one measure to an mne-connectivity container.

        The bands' centres are its frequencies. This needs the ``connectivity`` extra.

        Parameters
        ----------
        measure : str, optional
            A key of ``matrices``; by default the first.
        average : bool
            Whether to take the mean over the segments.

        Returns
        -------
        SpectralConnectivity or EpochSpectralConnectivity
            The first of the mean; without ``average`` the second, with an epoch and an event for
            each segment.
        """
        containers = import_extra("mne_connectivity", "connectivity", "to_mne")
        measure = measure or next(iter(self.matrices), "")
        check_choice("measure", measure, self.matrices)
        matrix = self.matrices[measure]
        data = matrix.reshape(*matrix.shape[:2], -1).swapaxes(1, 2)
        centres = [(band.fmin + band.fmax) / 2 for band in self.bands]
        about: dict[str, Any] = {
            "names": list(self.ch_names),
            "method": measure,
            "n_epochs_used": len(data),
        }
        if average:
            mean = mean_of_known(data)
            return containers.SpectralConnectivity(mean, centres, len(self.ch_names), **about)
        about |= {"events": self.events, "event_id": self.event_id}
        return containers.EpochSpectralConnectivity(
            data.copy(), centres, len(self.ch_names), **about
        )
