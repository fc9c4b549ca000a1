"""Signs of eyes, mains, muscle and amplitude in each window, taken before any preprocessing."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from eegtorch._channels import canonical_name, find_channels, positions
from eegtorch.data._recording import Recording
from eegtorch.data._windowing.windows import Pipeline

Signs = dict[str, np.ndarray]
MAINS_HZ = (50.0, 60.0)
MUSCLE_HZ = ((30.0, 45.0), (65.0, 95.0))
_LOW_END_HZ, _HIGH_END_HZ = (1.0, 4.0), (25.0, 45.0)
_EYE_HZ = (0.0, 4.0)
_NEAR_THE_EYES = ("Fp1", "Fpz", "Fp2", "AF7", "AF8", "F7", "F8", "F9", "F10")
_FRONTAL = 0.45
_COURSE_SECONDS, _MOST_STEPS = 0.2, 20
_LINE_HZ, _BESIDE_THE_LINE_HZ = 1.0, 4.0
_VALUES_AT_A_TIME = 2**22


def frontal_channels(names: Sequence[str]) -> list[int]:
    """Those next to the eyes, or else the foremost three of the frontal ones."""
    near = [k for k, name in enumerate(names) if canonical_name(name) in _NEAR_THE_EYES]
    if near:
        return near
    forward = np.nan_to_num(positions(names)[:, 1], nan=-1)
    return [int(k) for k in np.argsort(-forward, kind="stable")[:3] if forward[k] > _FRONTAL]


class _Spectra:
    """Of centred ``(windows, channels, times)``, as densities, so that rates do not matter."""

    def __init__(self, x: np.ndarray, sfreq: float) -> None:
        taper = np.hanning(x.shape[-1] + 2)[1:-1]
        scaled = x * (1e6 * taper / np.sqrt(sfreq * taper @ taper)).astype(np.float32)
        self.values = fft.rfft(scaled)
        self.hz, self.step = fft.rfftfreq(x.shape[-1], 1 / sfreq), sfreq / x.shape[-1]

    def log_power(self, fmin: float, fmax: float) -> np.ndarray:
        inside = (fmin - self.step / 2 <= self.hz) & (self.hz <= fmax + self.step / 2)
        return _log(np.square(np.abs(self.values[..., inside])).mean(-1))


def _log(power: np.ndarray) -> np.ndarray:
    """A flat channel lies far below the others, but not at minus infinity."""
    return np.log(power + 1e-8)


def _eyes(x: np.ndarray, sfreq: float, cued: bool) -> np.ndarray:
    parts = [_Spectra(x, sfreq).log_power(*_EYE_HZ)]
    if cued:  # otherwise a time course has no common start
        steps = int(np.clip(round(x.shape[-1] / sfreq / _COURSE_SECONDS), 1, _MOST_STEPS))
        parts += [part.mean(-1) for part in np.array_split(x, min(steps, x.shape[-1]), -1)]
    return np.hstack(parts)


def _signs(
    x: np.ndarray, eog: np.ndarray | None, frontal: list[int], sfreq: float, pipeline: Pipeline
) -> Signs:
    offsets, cued = x.mean(-1), bool(pipeline.windowing.cues)
    x = (x - offsets[..., None]).astype(np.float32)
    spectra = _Spectra(x, sfreq)
    signs = {"offset": offsets, "size": _log(np.square(1e6 * x).mean(-1))}
    signs["low end"] = spectra.log_power(*_LOW_END_HZ)
    signs["high end"] = spectra.log_power(min(_HIGH_END_HZ[0], sfreq / 4), _HIGH_END_HZ[1])
    if frontal:
        signs["frontal"] = _eyes(x[:, frontal], sfreq, cued)
    if eog is not None:
        signs[f"eog {eog.shape[1]}"] = _eyes(eog - eog.mean(-1, keepdims=True), sfreq, cued)
    for hz in {pipeline.preprocessing.notch or 0.0, *MAINS_HZ}:
        if 0 < hz < sfreq / 2 - _LINE_HZ:
            signs[f"mains {hz:g}"] = line = spectra.log_power(hz - _LINE_HZ, hz + _LINE_HZ)
            beside = spectra.log_power(hz - _BESIDE_THE_LINE_HZ, hz - 2 * _LINE_HZ)
            signs[f"line {hz:g}"] = line - beside
    for fmin, fmax in MUSCLE_HZ:
        if fmax <= sfreq / 2:
            signs[f"muscle {fmin:g}-{fmax:g}"] = spectra.log_power(fmin, fmax)
    return signs


def artefact_signs(recording: Recording, onsets: Sequence[float], pipeline: Pipeline) -> Signs:
    """``(windows, values)`` for each sign that the recording has. A channel it lacks gives NaN."""
    names, sfreq = pipeline.preprocessing.channels or recording.ch_names, recording.sfreq
    data, eog, indices = recording.data, recording.eog, find_channels(names, recording.ch_names)
    length = int(np.clip(round(pipeline.windowing.duration * sfreq), 1, data.shape[1]))
    starts = np.round(np.multiply(onsets, sfreq)).astype(int).clip(0, data.shape[1] - length)
    if eog is not None and (not len(eog) or eog.shape[1] != data.shape[1]):
        eog = None
    rows, frontal, parts = [k or 0 for k in indices], frontal_channels(names), []
    size = max(1, _VALUES_AT_A_TIME // (len(rows) * length))
    for first in range(0, len(starts), size):
        spans = [slice(start, start + length) for start in starts[first : first + size]]
        x = np.stack([data[rows, span] for span in spans], dtype=float)
        x[:, [k is None for k in indices]] = np.nan
        eyes = None if eog is None else np.stack([eog[:, span] for span in spans], dtype=float)
        with np.errstate(invalid="ignore", over="ignore"):
            parts.append(_signs(x, eyes, frontal, sfreq, pipeline))
    keys = parts[0] if parts else ()
    return {key: np.concatenate([part[key] for part in parts], dtype=np.float32) for key in keys}
