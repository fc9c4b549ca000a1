"""The coefficients of trials, which every measure across them starts from."""

import math
from collections.abc import Iterator
from copy import copy
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch._checks import check_count, positive
from eegtorch._errors import InputError
from eegtorch._resources import check_memory
from eegtorch.functional._bands import Bands, resolve_bands
from eegtorch.functional._checks import real_signal, without_mean
from eegtorch.functional._multivariate.factorisation import PADDING
from eegtorch.functional._trials.coefficients import convolved, morlet, tapered_bins, tapers_of
from eegtorch.functional._trials.frequencies import Numbers, trial_frequencies, wavelet_cycles

_BYTES_OF_WAVELETS = 48  # for each sample, while they are made


class TrialTransform:
    """Of ``(..., trials, channels, times)``, with the arguments of ``across_trials``."""

    def __init__(
        self,
        x: Tensor,
        sfreq: float,
        bands: Bands,
        *,
        mode: str,
        bandwidth: float | None,
        freqs: Any,
        n_cycles: Numbers | None,
        hop: int,
    ) -> None:
        x = real_signal(x)
        if x.ndim < 3 or x.shape[-3] < 2:
            raise InputError(
                "x must be (..., trials, channels, times) with 2 trials or more, not "
                f"{tuple(x.shape)}."
            )
        check_count("hop", hop, 1)
        positive("bandwidth", bandwidth, "Hz")
        if mode != "morlet" and (hop > 1 or n_cycles is not None):
            raise InputError(f"by_time, hop and n_cycles are for the mode morlet, not {mode}.")
        if mode != "multitaper" and bandwidth is not None:
            raise InputError(f"bandwidth is for the mode multitaper, not {mode}.")
        self.batch, self.n_times = x.shape[:-3], x.shape[-1]
        self.x = x.reshape(math.prod(self.batch), *x.shape[-3:])
        self.sfreq, self.bands, self.mode, self.hop = sfreq, resolve_bands(bands, sfreq), mode, hop
        self.hz = trial_frequencies(self.n_times, sfreq, bands, mode=mode, freqs=freqs)
        self.bins = [round(f * self.n_times / sfreq) for f in self.hz]
        self._bandwidth, self._freqs, self._n_cycles = bandwidth, freqs, n_cycles

    def blocks(self, channels: Tensor | None, every_bin: bool) -> Iterator[Tensor]:
        """Each ``(batch, frequencies, channels, trials, tapers)``, of all ``channels`` or those.

        Wavelets give a block for each frequency, with the times in the place of the frequencies.
        ``every_bin`` is for a measure that needs the whole spectrum, at finer steps.
        """
        return self._of(
            self.x if channels is None else self.x.index_select(-2, channels), every_bin
        )

    def _of(self, x: Tensor, every_bin: bool) -> Iterator[Tensor]:
        n, sfreq = self.n_times, self.sfreq
        if self.mode == "morlet":
            cycles = wavelet_cycles(self.hz, n / sfreq, self._n_cycles, self._freqs)
            samples = sum(
                [2 * n_cycles / f * sfreq for f, n_cycles in zip(self.hz, cycles, strict=True)]
            )
            check_memory(_BYTES_OF_WAVELETS * samples, "Wavelets of so many n_cycles", "use fewer")
            wavelets = [
                morlet(f, n_cycles, sfreq, x) for f, n_cycles in zip(self.hz, cycles, strict=True)
            ]
            for z in convolved(without_mean(x), wavelets, self.hop):
                yield z.permute(0, 4, 2, 1, 3)
            return
        tapers = tapers_of(self.mode, x, sfreq, self._bandwidth)
        if not every_bin:
            yield tapered_bins(x, tapers, self.bins)
            return
        zeros, bins = (0, (PADDING - 1) * n), range(PADDING * n // 2 + 1)
        yield tapered_bins(pad(without_mean(x), zeros), pad(tapers, zeros), bins)


class SharedTransform(TrialTransform):
    """Transforms once, for any number of measures and of choices among the trials.

    Coefficients beyond ``most_bytes`` are made anew for each, so that memory stays bounded.
    """

    def __init__(self, x: Tensor, sfreq: float, bands: Bands, most_bytes: int, **how: Any) -> None:
        super().__init__(x, sfreq, bands, **how)
        self._most_bytes = most_bytes
        self._cached: dict[bool, list[Tensor]] = {}  # by ``every_bin``; copies share it
        self._trials: Tensor | None = None

    def chosen(self, trials: Tensor) -> "SharedTransform":
        """Of the trials with these numbers: ``(trials,)``, or ``(trials, channels)`` for each's."""
        other = copy(self)
        other._trials = trials
        return other

    def _bytes(self, every_bin: bool) -> int:
        n = self.n_times
        if self.mode == "morlet":
            # Each block is a view of a longer one, which has room for the wavelet's ends.
            each = len(self.hz) * 2 * math.ceil(n / self.hop)
        else:
            tapers = len(tapers_of(self.mode, self.x, self.sfreq, self._bandwidth))
            each = tapers * (PADDING * n // 2 + 1 if every_bin else len(self.hz))
        return 2 * self.x.element_size() * self.x[..., 0].numel() * each

    def blocks(self, channels: Tensor | None, every_bin: bool) -> Iterator[Tensor]:
        if every_bin not in self._cached and self._bytes(every_bin) > self._most_bytes:
            x = _selected(self.x.transpose(1, 2)[:, None], self._trials, channels)
            return self._of(x[:, 0].transpose(1, 2), every_bin)
        if every_bin not in self._cached:
            self._cached[every_bin] = list(self._of(self.x, every_bin))
        return (_selected(z, self._trials, channels) for z in self._cached[every_bin])


def _selected(z: Tensor, trials: Tensor | None, channels: Tensor | None) -> Tensor:
    """Of ``(batch, any, channels, trials, any)``."""
    if channels is not None:
        z = z.index_select(2, channels)
    if trials is None:
        return z
    if trials.ndim == 1:
        return z.index_select(3, trials)
    orders = trials if channels is None else trials.index_select(1, channels)
    return z[:, :, torch.arange(z.shape[2], device=z.device)[:, None], orders.T]
