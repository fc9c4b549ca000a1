"""Preprocessing from past samples only, for live streams and the models that serve them."""

from collections.abc import Mapping, Sequence

import numpy as np

from eegtorch._errors import InputError
from eegtorch._wording import LOG
from eegtorch.data._preprocessing.filters import filter_sections, rate_ratio, resampling_taps
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._preprocessing.spatial import ChannelMap


class _Resampler:
    """Polyphase filtering. The kept input always starts where an output sample falls."""

    def __init__(self, up: int, down: int) -> None:
        self.up, self.down, self.taps = up, down, resampling_taps(up, down)
        self.memory = -(-len(self.taps) // (up * down)) * down
        self.kept: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        from scipy import signal

        if self.kept is None:
            self.kept = np.repeat(chunk[:, :1], self.memory, axis=1)
        joined = np.hstack([self.kept, chunk])
        done, due = (-(-part.shape[1] * self.up // self.down) for part in (self.kept, joined))
        spare = (joined.shape[1] - self.memory) // self.down * self.down
        self.kept = joined[:, spare:].copy()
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
    """Matches channels, resamples, filters and references a signal chunk by chunk.

    Any chunking gives the same samples. The result has ``ch_names`` and ``sfreq``; resampling
    holds it back by ``delay`` seconds. For settings that are not causal it is the live stand-in:
    each filter runs twice, which gives the zero-phase filter's gain, and the steps that need the
    whole recording are ``skipped``.
    """

    def __init__(
        self,
        settings: Preprocessing,
        source_ch_names: Sequence[str],
        source_sfreq: float,
        *,
        name: str = "the stream",
        locations: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.channels = ChannelMap(settings, list(source_ch_names), name, locations)
        self._n_sources = len(source_ch_names)
        self.ch_names, self.sfreq = self.channels.names, settings.sfreq or float(source_sfreq)
        self._ratio = up, down = rate_ratio(source_sfreq, self.sfreq)
        self.delay = 0.0 if up == down else len(resampling_taps(up, down)) // 2 / up / source_sfreq
        sections = filter_sections(settings, self.sfreq)
        self._sections = np.tile(sections, (1 if settings.causal else 2, 1))
        self.skipped = settings.fitted_steps
        for step in self.skipped:
            LOG.warning("preprocess.%s needs the whole recording and is skipped live.", step)
        self.reset()

    def reset(self) -> None:
        """Forget the past, as after a gap."""
        self._stages: list[_Resampler | _Filter] = []
        if self._ratio != (1, 1):
            self._stages.append(_Resampler(*self._ratio))
        if len(self._sections):
            self._stages.append(_Filter(self._sections))

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """The samples that ``chunk``, ``(source channels, times)`` in volts, completes."""
        chunk = np.asarray(chunk)
        if chunk.ndim != 2 or len(chunk) != self._n_sources:
            raise InputError(
                f"A chunk must be ({self._n_sources} channels, times), not {chunk.shape}."
            )
        data = chunk[self.channels.rows].astype(np.float64, copy=False)
        data[np.isinf(data)] = np.nan
        for stage in self._stages:
            if data.shape[1]:
                data = stage(data)
        return self.channels.apply(data)
