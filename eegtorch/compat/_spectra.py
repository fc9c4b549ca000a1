"""MNE's spectra and TFRs as ``data``, in the place of a transform of ours."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.compat._data import Trials, in_double
from eegtorch.compat._errors import InputAttributeError, InputTypeError


class Spectra(Trials):
    """Batches are ``(epochs, signals, tapers, frequencies, times)``. A spectrum has one time."""

    _kinds = "c"

    def __init__(self, data: Any, names: Any = None) -> None:
        axes, values = data._dims, data.data
        if not np.iscomplexobj(values):
            raise InputTypeError(
                f"The {type(data).__name__} must contain complex-valued Fourier coefficients; "
                "compute it with output='complex'."
            )
        if "segment" in axes:
            raise InputError(
                "The spectrum has coefficients for each of Welch's segments, which cannot be used; "
                "compute it with one segment or with tapers."
            )
        weights = getattr(data, "weights", None)
        if "taper" in axes and weights is None:
            raise InputAttributeError(
                "The weights of the multitaper coefficients are missing; compute them again."
            )
        self.by_time, self.freqs, self.method = "time" in axes, data.freqs, data.method
        self.n_tapers = None if weights is None else len(weights)
        values = values if "taper" in axes else values[:, :, None]
        values = values if self.by_time else values[..., None]
        super().__init__(values[:, :, 0, 0])
        self._whole, self.about["names"] = values, names
        self.good = np.delete(self.good, self._describe(data))
        self.times, self.n_times = data.times if self.by_time else np.zeros(1), values.shape[-1]
        weights = np.ones(1) if weights is None else weights.reshape(values.shape[2], -1)
        sides = 1 if self.by_time and "taper" not in axes else 2  # the scale shows in patterns
        weights = weights * np.sqrt(sides / (abs(weights) ** 2).sum(0))
        self._weights = np.broadcast_to(weights, values.shape[2:4])

    def coefficients(
        self, batch: np.ndarray, freq_indices: np.ndarray, span: slice, device: torch.device
    ) -> Tensor:
        """At the frequencies ``freq_indices``, with the tapers weighted."""
        z = in_double(batch[..., span].take(freq_indices, -2)).to(device)
        weights = self._weights[:, freq_indices]
        return z if (weights == 1).all() else z.mul_(in_double(weights[..., None]).to(device))

    def for_ranks(self, batch: np.ndarray) -> np.ndarray:
        """The power at each frequency, as in mne-connectivity."""
        return (abs(batch * self._weights[..., None]) ** 2).sum((2, 4))


def trials_or_spectra(data: Any, sfreq: float | None, names: Any = None, **how: bool) -> Trials:
    from mne.time_frequency import EpochsSpectrum, EpochsTFR

    is_transformed = isinstance(data, EpochsSpectrum | EpochsTFR)
    trials = Spectra(data, names) if is_transformed else Trials(data, names, **how)
    trials.set_rate(sfreq)
    return trials
