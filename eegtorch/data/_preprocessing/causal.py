"""Preprocessing from past samples only, for live streams and the models that serve them."""

from collections.abc import Mapping, Sequence

import numpy as np

from eegtorch._channels import find_channels
from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.data._preprocessing.filters import filter_sections, rate_ratio, resampling_taps
from eegtorch.data._preprocessing.projection import at_electrodes, fixed_projection
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._preprocessing.skew import delayed, estimated_delays, reach_of, stated_delays
from eegtorch.data._preprocessing.spatial import ChannelMap

_SKEW_LEARNING_SECONDS = 20.0


class _Aligner:
    """Removes skew. It needs later samples, so its output is either late or ``held_back``."""

    def __init__(self, delays: np.ndarray | None, sfreq: float, held_back: bool, name: str) -> None:
        self.delays, self.sfreq, self.held_back, self.name = delays, sfreq, held_back, name
        self.reach = reach_of(np.ones(1) if delays is None else delays)
        self.history: np.ndarray | None = None
        self.heard: list[np.ndarray] = []
        self.to_hear = round(_SKEW_LEARNING_SECONDS * sfreq)

    def _aligned(self, chunk: np.ndarray) -> np.ndarray:
        if self.history is None:
            self.history = np.repeat(chunk[:, :1], self.reach * (2 - self.held_back), axis=1)
        joined = np.hstack([self.history, chunk])
        self.history = joined[:, -2 * self.reach :].copy()
        if joined.shape[1] <= 2 * self.reach:
            return joined[:, :0]
        if self.delays is None:
            return joined[:, self.reach : -self.reach]
        return delayed(joined, self.delays, self.reach)

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        if self.delays is not None:
            return self._aligned(chunk)
        early, rest = chunk[:, : self.to_hear], chunk[:, self.to_hear :]
        self.heard.append(early[:, np.isfinite(early).all(0)])
        self.to_hear -= early.shape[1]
        done = self._aligned(early)
        if self.to_hear:
            return done
        self.delays = estimated_delays([np.hstack(self.heard)], self.sfreq, self.name)
        self.heard.clear()
        return np.hstack([done, self._aligned(rest)])


class _Resampler:
    """Polyphase filtering. The kept input always starts where an output sample falls."""

    def __init__(self, up: int, down: int) -> None:
        self.up, self.down, self.taps = up, down, resampling_taps(up, down)
        self.memory = -(-len(self.taps) // (up * down)) * down
        self.history: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        from scipy import signal

        if self.history is None:
            self.history = np.repeat(chunk[:, :1], self.memory, axis=1)
        joined = np.hstack([self.history, chunk])
        done, due = (-(-part.shape[1] * self.up // self.down) for part in (self.history, joined))
        spare = (joined.shape[1] - self.memory) // self.down * self.down
        self.history = joined[:, spare:].copy()
        return signal.upfirdn(self.taps, joined, self.up, self.down)[:, done:due]


class _Filter:
    """Starts as if the first sample had always been there, and starts afresh after a NaN."""

    def __init__(self, sections: np.ndarray) -> None:
        from scipy import signal

        self.sections, self.at_rest = sections, signal.sosfilt_zi(sections)[:, None]
        self.state: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        from scipy import signal

        finite = np.isfinite(chunk).all(0)
        parts = np.split(chunk, np.flatnonzero(np.diff(finite)) + 1, axis=1)
        for k, part in enumerate(parts):
            if not np.isfinite(part[:, 0]).all():
                parts[k], self.state = np.full_like(part, np.nan), None
                continue
            state = self.at_rest * part[:, :1] if self.state is None else self.state
            parts[k], self.state = signal.sosfilt(self.sections, part, zi=state)
        return np.hstack(parts)


class CausalPreprocessor:
    """Match and align channels, resample, filter and reference a signal chunk by chunk.

    Any chunking gives the same samples. For settings that are not causal it is the live stand-in:
    each filter runs twice, which gives the zero-phase filter's gain; removing skew holds a dozen
    samples back until :meth:`flush`, and delays nothing; and the steps that need the whole
    recording are skipped.

    Parameters
    ----------
    settings : Preprocessing
        The steps up to the reference. ``skew="auto"`` learns from the first 20 s.
    source_ch_names : sequence of str
        A name for each row of the chunks.
    source_sfreq : float
        Their rate in Hz.
    name : str
        What messages call the signal.
    locations : mapping of str to ndarray, optional
        The source's own electrode positions, as in :class:`Recording`.
    bads : sequence of str
        Channels that stay out of the reference.

    Attributes
    ----------
    ch_names : list of str
        The channels of the result.
    sfreq : float
        Its rate in Hz.
    delay : float
        The seconds by which resampling and removing skew make it late.
    skipped : tuple of str
        The steps in ``settings`` that cannot run live.

    Notes
    -----
    A causal filter also shifts the phase, by an amount that depends on the frequency and is not
    part of ``delay``. So a model trained with zero-phase filters sees other waveforms live.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.data import CausalPreprocessor, Preprocessing
    >>> volts = np.random.default_rng(0).normal(0, 1e-5, (2, 1000))
    >>> live = CausalPreprocessor(Preprocessing(sfreq=125, fmin=1, causal=True), ["C3", "C4"], 250)
    >>> whole = live.push(volts)
    >>> whole.shape, live.delay
    ((2, 500), 0.08)
    >>> live.reset()
    >>> parts = [live.push(chunk) for chunk in np.array_split(volts, 7, axis=1)]
    >>> np.allclose(np.hstack(parts), whole, atol=1e-15)
    True
    """

    def __init__(
        self,
        settings: Preprocessing,
        source_ch_names: Sequence[str],
        source_sfreq: float,
        *,
        name: str = "the stream",
        locations: Mapping[str, np.ndarray] | None = None,
        bads: Sequence[str] = (),
    ) -> None:
        given, settings = settings, at_electrodes(settings, source_ch_names)
        self.channels = ChannelMap(settings, list(source_ch_names), name, locations)
        marked = find_channels(bads, self.channels.sources)
        self.channels.set_bads((), [k for k in marked if k is not None])
        self._n_sources = len(source_ch_names)
        self.ch_names, self.sfreq = self.channels.names, settings.sfreq or float(source_sfreq)
        self._regions = fixed_projection(given, self.ch_names, locations, bads)
        if self._regions:
            self.ch_names = self._regions.names
        self._ratio = up, down = rate_ratio(source_sfreq, self.sfreq)
        self.delay = 0.0 if up == down else len(resampling_taps(up, down)) // 2 / up / source_sfreq
        self._aligner, skew = None, settings.skew
        if skew:
            delays = None
            if not isinstance(skew, str | bool):
                delays = source_sfreq * stated_delays(skew, source_ch_names, name)
                delays = delays[self.channels.rows]
            self._aligner = _Aligner(delays, source_sfreq, not settings.causal, name)
            self.delay += settings.causal * self._aligner.reach / source_sfreq
        sections = filter_sections(settings, self.sfreq)
        self._sections = np.tile(sections, (1 if settings.causal else 2, 1))
        self.skipped = tuple(step for step in settings.fitted_steps if step != "skew")
        for step in self.skipped:
            LOG.warning("preprocess.%s needs the whole recording and is skipped live.", step)
        self.reset()

    def reset(self) -> None:
        """Forget the past, as after a gap."""
        self._stages: list[_Aligner | _Resampler | _Filter] = []
        if self._aligner:
            self._aligner.history = None
            self._stages.append(self._aligner)
        if self._ratio != (1, 1):
            self._stages.append(_Resampler(*self._ratio))
        if len(self._sections):
            self._stages.append(_Filter(self._sections))

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """Take in the next samples, and return those that they complete.

        Parameters
        ----------
        chunk : ndarray
            ``(source channels, times)`` in volts, of any length. The filters start afresh after a
            NaN.

        Returns
        -------
        ndarray
            ``(channels, times)`` at ``sfreq``, which may hold no sample.
        """
        chunk = np.asarray(chunk)
        if chunk.ndim != 2 or len(chunk) != self._n_sources:
            raise InputError(
                f"A chunk must be ({self._n_sources} channels, times), not {chunk.shape}."
            )
        data = chunk[self.channels.rows].astype(np.float64, copy=False)
        data[np.isinf(data)] = np.nan
        return self._through(data)

    def flush(self) -> np.ndarray:
        """Give up the samples that are held back when the signal ends.

        Call :meth:`reset` before pushing more.

        Returns
        -------
        ndarray
            ``(channels, times)``; empty unless skew is removed under settings that are not causal.
        """
        aligner = self._aligner
        if aligner is None or aligner.history is None or not aligner.held_back:
            return np.empty((len(self.ch_names), 0))
        return self._through(np.repeat(aligner.history[:, -1:], aligner.reach, axis=1))

    def _through(self, data: np.ndarray) -> np.ndarray:
        for stage in self._stages:
            if data.shape[1]:
                data = stage(data)
        data = self.channels.apply(data)
        return self._regions.apply(data) if self._regions else data
