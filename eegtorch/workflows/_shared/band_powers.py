"""A coarse spectrum of a model's windows, for what has to see them without the model."""

import numpy as np
import torch

from eegtorch.data import Preprocessing

BAND_EDGES_HZ = (1, 4, 6, 8, 10, 13, 16, 20, 25, 30, 45)
_TAPERED = 0.25  # the fraction of a window, at both ends together
_LEAST_POWER = 1e-8


def band_edges(steps: Preprocessing) -> np.ndarray:
    """Within what the filters let through."""
    sfreq = steps.sfreq or 0
    lowest = max(steps.fmin or 0, BAND_EDGES_HZ[0])
    highest = min(steps.fmax or sfreq, 0.48 * sfreq)
    return np.unique(np.clip(BAND_EDGES_HZ, min(lowest, highest), highest))


def band_powers(windows: np.ndarray, steps: Preprocessing) -> np.ndarray:
    """(..., times) in volts to (..., bands) of log power. There may be no band."""
    n_times = windows.shape[-1]
    bins = np.unique(np.ceil(band_edges(steps) * n_times / (steps.sfreq or 1)).astype(int))
    if len(bins) < 2:
        return windows[..., :0]
    from_an_end = np.minimum(np.arange(n_times), np.arange(n_times)[::-1]) / (n_times - 1)
    taper = np.sin(np.pi * np.minimum(from_an_end / _TAPERED, 0.5)) ** 2  # Tukey's
    x = (windows - windows.mean(-1, keepdims=True)) * (1e6 * taper).astype(windows.dtype)
    spectrum = torch.fft.rfft(torch.from_numpy(x)).numpy()[..., : bins[-1]]
    power = np.square(spectrum.real) + np.square(spectrum.imag)
    return np.log(np.add.reduceat(power, bins[:-1], -1) + _LEAST_POWER)
