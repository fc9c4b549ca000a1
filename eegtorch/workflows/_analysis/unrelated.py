"""A recording's own signals without their coupling, which show what chance gives in it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from eegtorch.functional import BandSignals
from eegtorch.workflows._analysis.segments import Segments, is_long

_FADE_SHARE = 0.025
_FLIP_HZ = 0.25  # A burst ties neighbouring frequencies together, so they are flipped together.
# A faster swing would cancel a narrow rhythm's chance too, and a shorter segment keeps true lags.
_SWING_SECONDS, SECONDS_TO_SWING = 20.0, 50.0
_LOUDEST = 3.0  # times the median power; else an artefact would take all swings for itself
_MEAN_SWING = math.sqrt(8) / math.pi  # of the absolute value
# The measures of a mean lag. wPLI divides by the mean absolute lag, which the swing lowers.
SWUNG_SCALES = {"wpli": _MEAN_SWING, "wpli2_debiased": _MEAN_SWING**2} | dict.fromkeys(
    ("im_cpcc", "lagged_coherence", "mic", "mim"), 1.0
)


def units_of(groups: Mapping[str, Sequence[int]], channels: int) -> np.ndarray:
    """A number for each channel. Those of a group have the same, and so stay together."""
    units = np.zeros(channels, int)
    for number, members in enumerate(groups.values()):
        units[list(members)] = number
    return units


def _rotated(x: np.ndarray, samples: int) -> np.ndarray:
    """The jump from the end to the start would otherwise lie within the signal."""
    ramp = (x[..., -1:] - x[..., :1]) * np.linspace(0, 1, x.shape[-1], dtype=x.dtype)
    return np.roll(x - ramp, samples, -1)


def decoupling_orders(
    segments: Segments, seed: Sequence[int], units: np.ndarray | None = None
) -> Tensor:
    """The ``shuffled_orders`` in which ``decoupled`` puts trials."""
    rng = torch.Generator().manual_seed(int(np.random.default_rng(seed).integers(2**62)))
    return shuffled_orders(segments.data.shape, rng, segments.overlap > 1, units)


def decoupled(
    segments: Segments, seed: Sequence[int], across_trials: bool, units: np.ndarray | None = None
) -> Segments:
    """Each channel, or each of the ``units``, from another time than all others.

    They come from different segments where there are enough, and else are rotated in time too.
    Running one backwards would not do: two coupled channels' spectra share their fine structure.
    """
    count, channels, length = segments.data.shape
    units = np.arange(channels) if units is None else units
    if across_trials:
        orders = decoupling_orders(segments, seed, units).numpy()
        return replace(segments, data=segments.data[orders, np.arange(channels)])
    draws, n_units = np.random.default_rng(seed), units.max() + 1
    n_shifts = max(count // segments.overlap, 1)
    n_turns = math.ceil(n_units / n_shifts)
    turns, shifts = np.divmod(draws.permutation(n_shifts * n_turns)[:n_units], n_shifts)
    # Uneven steps, so that two draws differ even for two channels.
    starts = (np.arange(n_turns) + draws.uniform(-0.25, 0.25, n_turns)) * length / n_turns
    result = np.empty_like(segments.data)
    for channel, unit in enumerate(units):
        moved = np.roll(segments.data[:, channel], shifts[unit] * (count // n_shifts), 0)
        result[:, channel] = _rotated(moved, round(starts[turns[unit]])) if turns[unit] else moved
        if is_long(result.shape, segments.sfreq):  # so that measuring needs no further copy
            result[:, channel] -= result[:, channel, :1].copy()
    return replace(segments, data=result)


class SwingingLags(BandSignals):
    """Bands whose lags all swing with one slow sine, so that a steady lag cancels.

    Unlike ``decoupled``, this keeps what volume conduction and shared bursts add to chance; and
    unlike ``without_direction``, it leaves each burst in its place. Draw 1 takes the cosine.
    """

    def __init__(self, signals: BandSignals, draw: int) -> None:
        super().__init__(signals.x, signals.sfreq, signals.bands)
        self._signals, self._draw = signals, draw
        self._swings = round(self.x.shape[-1] / self.sfreq / _SWING_SECONDS)

    def _swung(self, z: Tensor) -> Tensor:
        power = z.real.square().addcmul_(z.imag, z.imag)
        weights = 1 / power.mean(-1).clamp(min=torch.finfo(power.dtype).tiny)
        level = (weights[..., None, :] @ power).cpu().numpy()
        # The sine advances with the power, or the lag of its louder half would be left.
        most = _LOUDEST * np.median(level, -1, keepdims=True)
        passed = np.minimum(level, most).clip(1e-30).cumsum(-1, dtype=float)
        turns = (self._swings * passed / passed[..., -1:] + self._draw / 4).astype(level.dtype)
        sine = torch.from_numpy(np.sin(2 * np.pi * turns)).to(z.device)
        # This scales the imaginary part of each pair's product, and keeps its mean square.
        gains = torch.stack([torch.ones_like(sine), math.sqrt(2) * sine], -1)
        return torch.view_as_complex(torch.view_as_real(z) * gains)

    def analytic(self) -> Tensor:
        return self._swung(self._signals.analytic())

    def decimated(self, parts: int = 1) -> list[Tensor]:
        return [self._swung(z) for z in self._signals.decimated(parts)]

    def coefficients(self) -> list[Tensor]:
        return self.decimated()


def shuffled_orders(
    shape: Sequence[int], rng: torch.Generator, overlapping: bool, units: np.ndarray | None = None
) -> Tensor:
    """(trials, channels): an order of its own for each channel. What the cue evokes stays.

    Trials that overlap are not independent, so their order is only rotated.
    """
    count, channels = shape[:2]
    if overlapping:
        first = torch.randint(count, (channels,), generator=rng)
        orders = (torch.arange(count)[:, None] + first) % count
    else:
        orders = torch.rand(count, channels, generator=rng).argsort(0)
    return orders if units is None else orders[:, torch.from_numpy(units)]


def rotated_together(x: Tensor, units: np.ndarray, rng: torch.Generator) -> Tensor:
    """``(copies, channels, times)``, with each unit's channels rotated by one random amount."""
    length = x.shape[-1]
    shifts = torch.randint(length, (len(x), int(units.max()) + 1, 1), generator=rng)
    return x.gather(
        -1, ((torch.arange(length) + shifts[:, torch.from_numpy(units)]) % length).to(x.device)
    )


def faded(x: Tensor) -> Tensor:
    """With ends that fade to 0. Raw ends give a direction of their own, which no surrogate has."""
    fade = torch.from_numpy(scipy.signal.windows.tukey(x.shape[-1], 2 * _FADE_SHARE)).to(x)
    return (x - x.mean(-1, keepdim=True)) * fade


def without_direction(x: Tensor, sfreq: float, rng: torch.Generator) -> Tensor:
    """Each narrow range of frequencies runs backwards or not, at random, in all channels alike.

    Of ``(..., channels, times)``, this keeps all that volume conduction gives, and no lead or lag.
    """
    length, spectrum = x.shape[-1], torch.fft.rfft(x)
    bins = torch.arange(spectrum.shape[-1])
    ranges = bins // max(1, round(_FLIP_HZ * length / sfreq))
    flips = torch.rand(*x.shape[:-2], 1, int(ranges[-1]) + 1, generator=rng) < 0.5
    flipped = torch.where(flips[..., ranges].to(x.device), spectrum.conj(), spectrum)
    return torch.fft.irfft(flipped, length)
