"""EMG and motion sensors, made ready to stand beside the EEG."""

from collections.abc import Sequence

import numpy as np

from eegtorch._channels import find_channels
from eegtorch._checks import as_list
from eegtorch._errors import InputError
from eegtorch._wording import LOG, listed
from eegtorch.data._io.channel_kinds import kind_by_name
from eegtorch.data._preprocessing.filters import resampled, zero_phase
from eegtorch.data._preprocessing.settings import Preprocessing
from eegtorch.data._recording import Recording

_MOVEMENT_HZ = 15.0  # below it, an EMG holds mostly the tremor's tugging at its electrodes
_LIKE_EEG_VOLTS = 2e-5


def _rectified_rows(rectify: bool | Sequence[str], names: list[str]) -> list[int]:
    if not rectify:
        return []
    if rectify is True:
        rows: list[int | None] = [k for k, name in enumerate(names) if kind_by_name(name) == "EMG"]
    else:
        rows = find_channels(list(map(str, as_list(rectify))), names)
    if not rows or None in rows:
        raise InputError(
            "rectify must list channels of read.peripheral, or be true if their names say EMG; "
            f"there are {listed(names) or 'none'}."
        )
    return [k for k in rows if k is not None]


def peripheral_signals(
    recording: Recording, settings: Preprocessing, rectify: bool | Sequence[str] = False
) -> np.ndarray:
    """``(channels, times)`` at the EEG's new rate and about as large, since units differ.

    They get the notch but no band-pass. Those to ``rectify`` are high-passed first.
    """
    names, sfreq = list(recording.peripheral), recording.sfreq
    rows = _rectified_rows(rectify, names)
    for name, samples in recording.peripheral.items():
        if np.shape(samples) != recording.data.shape[1:] or name in recording.ch_names:
            raise InputError(
                f"{name} in {recording.name} must be as long as the EEG, and have its own name."
            )
    data = np.array(list(recording.peripheral.values()), float).reshape(-1, recording.data.shape[1])
    for name, samples in zip(names, data, strict=True):
        if (lost := ~np.isfinite(samples)).any():
            LOG.warning("%s lacks %.2g%% of %s.", recording.name, 100 * lost.mean(), name)
            intact = np.flatnonzero(~lost)
            samples[lost] = (
                np.interp(np.flatnonzero(lost), intact, samples[intact]) if len(intact) else 0
            )
    data = zero_phase(data - data[:, :1], sfreq, Preprocessing(notch=settings.notch))
    if rows:
        data[rows] = abs(zero_phase(data[rows], sfreq, Preprocessing(fmin=_MOVEMENT_HZ)))
    data = resampled(data, sfreq, settings.sfreq or sfreq)
    spread = data.std(1, keepdims=True)
    return data * (_LIKE_EEG_VOLTS / np.where(spread > 0, spread, 1))
