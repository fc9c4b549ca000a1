"""Preprocessing of one recording. No step looks at another recording or at a label."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eegtorch._channels import find_channels
from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._limits import check_size
from eegtorch.data._preprocessing.artefacts import (
    Components,
    eye_components,
    find_bad_channels,
    iclabel_components,
    in_band,
)
from eegtorch.data._preprocessing.causal import CausalPreprocessor
from eegtorch.data._preprocessing.filters import rate_ratio, resampled, zero_phase
from eegtorch.data._preprocessing.flaws import (
    dead_channels,
    good_stretches,
    keep_flat,
    missing_samples,
    still_in_windows,
)
from eegtorch.data._preprocessing.projection import (
    Projection,
    Scatter,
    at_electrodes,
    projection,
    scatter_of,
)
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._preprocessing.skew import estimated_delays, stated_delays, without_skew
from eegtorch.data._preprocessing.spatial import ChannelMap
from eegtorch.data._recording import Recording


class LinearSteps(NamedTuple):
    """All that the torch module needs. ``delays`` are in samples, for each row that is read."""

    settings: Preprocessing
    source_sfreq: float
    delays: tuple[float, ...]
    mixing: np.ndarray | None


def linear_steps(
    settings: Preprocessing, channels: ChannelMap, present: Sequence[str], sfreq: float, name: str
) -> LinearSteps:
    delays: tuple[float, ...] = ()
    if settings.skew and not isinstance(settings.skew, str | bool):
        delays = tuple(sfreq * stated_delays(settings.skew, present, name)[channels.rows])
    return LinearSteps(settings, sfreq, delays, channels.matrix())


class Stretches(NamedTuple):
    """A recording's stretches, and the ``steps`` that are still to be applied to them, if any.

    The result's channels ``dead`` are to stay flat.
    """

    samples: list[np.ndarray]
    steps: LinearSteps | None = None
    dead: Sequence[int] = ()


class StepError(InputError):
    """A recording does not allow the fitted ``step``, though it may allow the others."""

    step = ""


@contextmanager
def _fitting(step: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        failure = StepError(str(error))
        failure.step = step
        raise failure from None


class Preprocessor:
    """The steps up to the reference, for stretches of one recording.

    Each stretch is filtered alone; bad channels and ICA are fitted on all of them together.
    Of the recording's channels, ``rows`` are read and ``needed`` must be sound within a stretch.
    Unless they are interpolated, dead channels stay flat, and neither they nor those marked bad
    reach any other.

    After ``run``, ``interpolated`` names the bad channels, and ``components`` are those that ICA
    took from the channels ``decomposed``. All of this is at the electrodes, and so are ``settings``
    and ``ch_names``; ``projection`` leads on to any regions.
    """

    def __init__(self, recording: Recording, settings: Preprocessing) -> None:
        self._all_settings, settings = settings, at_electrodes(settings, recording.ch_names)
        self.recording, self.settings, self._unsound = recording, settings, list[str]()
        names, name, locations = recording.ch_names, recording.name, recording.locations
        if np.ndim(recording.data) != 2 or len(recording.data) != len(names):
            raise InputError(
                f"{name} has {len(names)} channel names for data of shape {recording.data.shape}."
            )
        self.sfreq = settings.sfreq or recording.sfreq
        self._live = None
        if settings.causal:
            self._live = CausalPreprocessor(
                settings,
                names,
                recording.sfreq,
                name=name,
                locations=locations,
                bads=recording.bads,
            )
        self._map = (
            self._live.channels if self._live else ChannelMap(settings, names, name, locations)
        )
        self.ch_names = self._map.names
        n_times = round(recording.duration * self.sfreq)
        regions = self._all_settings._output_names if self._all_settings.source else ()
        self.widest = max(len(self.ch_names), len(regions))
        check_size(name, self.widest, max(n_times, 1), self.sfreq)
        known_bads = self._known_bads()
        # Channels that nothing will use are zeroed, so that they cost no signal and no window.
        is_unused = settings.interpolate or (self._all_settings.source and not settings.causal)
        self._bads = known_bads if is_unused else []
        self._marked = [] if settings.interpolate else known_bads
        rows = self.rows = self._map.rows
        self.needed = [row for k, row in enumerate(rows) if k not in self._bads] or rows
        self.interpolated, self.decomposed = list[str](), list[str]()
        self.components: Components | None = None

    def _known_bads(self) -> list[int]:
        """Those that the file marks or that hold no number."""
        recording, sources = self.recording, self._map.sources
        bads = {k for k in find_channels(recording.bads, sources) if k is not None}
        for k, row in enumerate(self._map.rows):
            samples = recording.data[row]
            if not np.isfinite(samples[:1]).any() and not np.isfinite(samples).any():
                bads.add(k)
        if bads and self._all_settings.source and not self.settings.interpolate:
            names = listed([sources[k] for k in sorted(bads)])
            LOG.warning("%s: %s marked bad or empty, so regions do without.", recording.name, names)
        elif bads and not self.settings.interpolate:
            LOG.warning(
                "%s: %s marked bad or empty; set preprocess.interpolate=true, or choose others "
                "with preprocess.channels.",
                *(recording.name, listed([sources[k] for k in sorted(bads)])),
            )
        return sorted(bads)

    def _filtered(self, data: np.ndarray) -> np.ndarray:
        data = resampled(data, self.recording.sfreq, self.sfreq)
        return zero_phase(data, self.sfreq, self.settings)

    def _picked(self, start: int, stop: int) -> np.ndarray:
        data, rows = self.recording.data[:, start:stop], self._map.rows
        if self._bads or rows != list(range(len(data))):
            data = data[rows]
            data[self._bads] = 0
        return data

    def _aligned(self, parts: list[np.ndarray], n_fitted: int) -> list[np.ndarray]:
        skew, recording = self.settings.skew, self.recording
        if not skew:
            return parts
        if isinstance(skew, str | bool):
            delays = estimated_delays(parts[:n_fitted], recording.sfreq, recording.name)
        else:
            seconds = stated_delays(skew, recording.ch_names, recording.name)
            delays = recording.sfreq * seconds[self._map.rows]
        return [without_skew(part, delays) for part in parts]

    def _dead(self, parts: list[np.ndarray]) -> list[int]:
        dead = [k for k in dead_channels(parts) if k not in self._bads]
        self._unsound = [self._map.sources[k] for k in (*self._bads, *self._marked, *dead)]
        if len(dead) == len(self.needed):  # padding, or a test signal
            return []
        references = [k for k in dead if k in self._map.reference_rows]
        if references:
            LOG.warning(
                "%s has no signal in the reference electrode %s, which is taken for the one that "
                "it was recorded against.",
                *(self.recording.name, listed([self._map.sources[k] for k in references])),
            )
        others = [k for k in dead if k not in references]
        if others and not self.settings.interpolate:
            LOG.warning(
                "%s has no signal in %s, which preprocess.interpolate=true would replace.",
                *(self.recording.name, listed([self._map.sources[k] for k in others])),
            )
        return dead

    def _remove_components(
        self, parts: list[np.ndarray], stretches: Sequence[tuple[int, int]], bads: list[int]
    ) -> list[np.ndarray]:
        recording = self.recording
        good = [k for k in range(len(self._map.rows)) if k not in bads]
        names = self.decomposed = [self._map.sources[k] for k in good]
        fitted = [part[good] for part in parts[: len(stretches)]]
        if self.settings.ica == "iclabel":
            points = self._map.placed(names, "preprocess.ica=iclabel")
            self.components = iclabel_components(fitted, self.sfreq, points, recording.name)
        else:
            eog = []
            if recording.eog is not None and recording.eog.shape[1] == recording.data.shape[1]:
                eog = [self._filtered(np.nan_to_num(recording.eog[:, a:b])) for a, b in stretches]
            places = self._map.points(names) if self.settings.ica == "eyes" else None
            self.components = eye_components(fitted, eog, self.sfreq, names, recording.name, places)
        cleaned = [part.astype(float) for part in parts]
        for part in cleaned:
            part[good] -= self.components.signal_in(part[good], self.sfreq)
        return cleaned

    def run(
        self, stretches: Sequence[tuple[int, int]], others: Sequence[tuple[int, int]] = ()
    ) -> list[np.ndarray]:
        """Each stretch of samples as ``(channels, times)``; it may be a view of the recording.

        The ``others`` follow them. They are treated alike, but nothing is fitted on them.
        """
        if not stretches:
            return []
        parts = [self._picked(start, stop) for start, stop in (*stretches, *others)]
        dead = self._dead(parts[: len(stretches)])
        if self._live:
            parts = []
            for start, stop in (*stretches, *others):
                self._live.reset()
                parts.append(self._live.push(self.recording.data[:, start:stop]))
        else:
            parts = list(map(self._filtered, self._aligned(parts, len(stretches))))
            parts = self._across_channels(parts, stretches, dead)
        return [keep_flat(part, self._map.outputs(dead)) for part in parts]

    def unfiltered(self, stretches: Sequence[tuple[int, int]]) -> Stretches:
        """The stretches for the torch module; as ``run`` gives them if a step has to be fitted."""
        recording = self.recording
        if not stretches or self._all_settings._adaptive_steps:
            return Stretches(self.run(stretches))
        parts = [self._picked(start, stop) for start, stop in stretches]
        dead = self._dead(parts)
        if not self._live:
            self._map.set_bads((), self._marked, dead)
        steps = linear_steps(
            self.settings, self._map, recording.ch_names, recording.sfreq, recording.name
        )
        return Stretches(parts, steps, self._map.outputs(dead))

    def _across_channels(
        self, parts: list[np.ndarray], stretches: Sequence[tuple[int, int]], dead: list[int]
    ) -> list[np.ndarray]:
        bads = list[int]()
        if self.settings.interpolate:
            fitted = in_band(parts[: len(stretches)], self.sfreq)
            bads = find_bad_channels(fitted, [*self._bads, *dead])
            dead = [k for k in dead if k in self._map.reference_rows]
            bads = [k for k in bads if k not in dead]
            self.interpolated = [self._map.sources[k] for k in bads]
            with _fitting("interpolate"):
                self._map.set_bads(bads, (), dead)
            if bads:
                names = listed(self.interpolated)
                LOG.info("%s: interpolating the bad channels %s.", self.recording.name, names)
        else:
            self._map.set_bads((), self._marked, dead)
        if self.settings.ica:
            with _fitting("ica"):
                parts = self._remove_components(parts, stretches, [*bads, *self._marked, *dead])
        return [self._map.apply(part) for part in parts]

    def flat_channels(self, starts: np.ndarray, length: int) -> dict[int, list[int]]:
        """For each window of the recording's samples that has any, the result's flat channels."""
        flat = {}
        for window, still in still_in_windows(self.recording.data, starts, length):
            if rows := [k for k, row in enumerate(self._map.rows) if row in still]:
                flat[window] = self._map.outputs(rows)
        return flat

    def _left_out(self) -> list[str]:
        """After a run, the channels that hold no signal of their own."""
        indices = find_channels([*self._unsound, *self.interpolated], self.ch_names)
        return [self.ch_names[k] for k in indices if k is not None]

    def scatter(self, parts: Sequence[np.ndarray]) -> Scatter:
        """Of what ``run`` gave."""
        return scatter_of(parts, self.sfreq, self.ch_names, self._left_out(), self.settings.reject)

    def projection(self, parts: Sequence[np.ndarray], entry: Any = None) -> Projection | None:
        """To the regions, if there are any, from what ``run`` gave for this ``Entry``."""
        settings, scatter = self._all_settings, None
        if not settings.source:
            return None
        if not parts:
            names = list(settings._output_names)
            return Projection(names, np.zeros((len(names), len(self.ch_names))))
        if entry is not None and entry._peers is not None:
            scatter = entry._peers.scatter(settings, self)
        if scatter is None and settings.source == "lcmv":
            scatter = self.scatter(parts)
        left_out = self._left_out()
        sound = [name for name in self.ch_names if name not in left_out]
        if scatter is not None:
            matches = zip(sound, find_channels(sound, scatter.electrodes), strict=True)
            sound = [name for name, k in matches if k is not None]
        locations, subject = self.recording.locations, entry and entry.subject
        try:
            return projection(settings, self.ch_names, locations, sound, scatter, subject)
        except InputError as error:
            raise InputError(f"{self.recording.name}: {error}") from None

    def result(self, data: np.ndarray, regions: Projection | None = None) -> Recording:
        """The recording with these preprocessed samples, or with their ``regions``."""
        if regions is not None:
            processed = self.result(regions.apply(data))
            return replace(processed, ch_names=regions.names, bads=(), locations={})
        bads = () if self.settings.interpolate else self.recording.bads
        processed = replace(self.recording, data=data, sfreq=self.sfreq, ch_names=self.ch_names)
        return replace(processed, eog=None, bads=bads, peripheral={})


def preprocess(recording: Recording, settings: Preprocessing) -> Recording:
    """Apply the steps up to the reference, and any ``source``, to every sample of a recording.

    Parameters
    ----------
    recording : Recording
        It is left unchanged.
    settings : Preprocessing
        The steps. ``reject`` and ``baseline`` act on windows, so only :func:`prepare` applies them.

    Returns
    -------
    Recording
        A new one, without ``eog``. Missing samples stay NaN and do not spread.

    Notes
    -----
    The filters run across gaps, padding and BAD annotations as if they were signal.
    :func:`clean_spans` leaves those out.

    Examples
    --------
    >>> from eegtorch.data import Preprocessing, preprocess, simulators
    >>> recording = simulators.band_noise(seconds=4, sfreq=256).recording
    >>> done = preprocess(recording, Preprocessing(sfreq=128, fmin=1, reference="average"))
    >>> done.data.shape, bool(abs(done.data.mean(0)).max() < 1e-12)
    ((4, 512), True)
    """
    return preprocessed(recording, settings)


def preprocessed(recording: Recording, settings: Preprocessing, entry: Any = None) -> Recording:
    """Its ``Entry`` tells whose head it is, and which recordings share a filter with it."""
    steps, n_times = Preprocessor(recording, settings), recording.data.shape[-1]
    flaws = [] if settings.causal else missing_samples([recording.data[k] for k in steps.needed])
    stretches = good_stretches(flaws, 0, n_times)
    parts = steps.run(stretches)
    regions = steps.projection(parts, entry)
    others = {
        k: resampled(x, recording.sfreq, steps.sfreq) for k, x in recording.peripheral.items()
    }
    if parts and not flaws:
        shared = np.may_share_memory(parts[0], recording.data)
        data = parts[0].copy() if shared else np.ascontiguousarray(parts[0])
        return replace(steps.result(data, regions), peripheral=others)
    up, down = rate_ratio(recording.sfreq, steps.sfreq)
    data = np.full((len(steps.ch_names), -(-n_times * up // down)), np.nan)
    for (start, stop), part in zip(stretches, parts, strict=True):
        first, last = -(-start * up // down), -(-stop * up // down)
        data[:, first:last] = part[:, : last - first]
    return replace(steps.result(data, regions), peripheral=others)


def finish_windows(
    windows: np.ndarray, settings: Preprocessing, sfreq: float
) -> tuple[np.ndarray, np.ndarray]:
    """The steps for single windows, ``(..., channels, times)``: baseline and rejection.

    Returns all windows without their baseline, and whether each is to be kept. ``reject="auto"``
    needs all of a recording's windows, and is left to ``within_own_threshold``.
    """
    keep = np.ones(windows.shape[:-2], bool)
    if isinstance(settings.reject, float):
        keep = np.ptp(windows, axis=-1).max(-1) <= settings.reject
    if settings.baseline:
        span = settings._baseline_samples(windows.shape[-1], sfreq)
        mean = windows[..., span].mean(-1, keepdims=True, dtype=np.float64)
        windows = windows - mean.astype(windows.dtype)
    return windows, keep
