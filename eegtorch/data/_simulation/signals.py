"""Signals with a known answer: phase-switching sines, band-limited noise, a directed network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eegtorch._checks import check_count, check_number
from eegtorch._errors import InputError
from eegtorch.data._recording import Event, Recording
from eegtorch.data._simulation.parts import (
    VOLTS,
    Simulation,
    channel_names,
    generator,
    sample_count,
)
from eegtorch.functional import Bands, band_bins, resolve_bands

_POLE_RADIUS = 0.8
_RESONANCE = 10.0
_SETTLING_SAMPLES = 500


def _numbers(name: str, values: Any, count: int | None = None) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != 1 or not np.isfinite(array).all() or count not in (None, len(array)):
        how_many = "" if count is None else f"{count} "
        raise InputError(f"{name} must be a list of {how_many}numbers, not {values!r}.")
    return array


def _random_phase(
    rng: np.random.Generator, count: int, times: int, sfreq: float, band: Bands
) -> np.ndarray:
    """Analytic signals with a flat spectrum within ``band``, whose real parts have an SD of 1."""
    spectrum = np.zeros((count, times), complex)
    for part in resolve_bands(band, sfreq):
        bins = spectrum[:, band_bins(part, sfreq, times, first=1)]
        bins[:] = np.exp(2j * np.pi * rng.random(bins.shape))
    z = np.fft.ifft(spectrum)
    return z / z.real.std(-1, keepdims=True)


def _recording(
    data: np.ndarray, sfreq: float, name: str, events: tuple[Event, ...] = ()
) -> Recording:
    return Recording(VOLTS * data, float(sfreq), channel_names(len(data)), events, name)


def switching_sines(
    *,
    frequency: float = 10.0,
    leads: Sequence[float] = (90.0, 0.0, -90.0),
    changes: Sequence[float] | None = None,
    noise: Sequence[float] = (0.1, 0.3),
    noise_band: Bands | None = None,
    seconds: float = 12.0,
    sfreq: float = 256.0,
    seed: int = 0,
) -> Simulation:
    """Two unit sines. The second leads the first by each of ``leads`` degrees in turn.

    The lead switches at the times ``changes``, by default after equal parts. ``noise`` is the SD of
    each channel's noise, which is white, or random-phase noise within ``noise_band``.
    The truth has ``lead`` and ``im_cpcc`` for every sample, and each part is an event.

    >>> switching_sines().truth["im_cpcc"][[0, 1500, 3000]]
    array([1., 0., 1.])
    """
    check_number("frequency", frequency)
    times, rng = sample_count(seconds, sfreq, frequency), generator(seed)
    degrees, levels = _numbers("leads", leads), _numbers("noise", noise, 2)
    if not len(degrees) or levels.min() < 0:
        raise InputError("Give at least one lead, and noise levels of 0 or more.")
    bounds = np.linspace(0, times, len(degrees) + 1)
    if changes is not None:
        bounds[1:-1] = _numbers("changes", changes, len(degrees) - 1) * sfreq
    lengths = np.diff(bounds.round().astype(int))
    if lengths.min() < 1:
        raise InputError(f"changes must be rising times between 0 and {seconds:g} seconds.")
    lead = degrees.repeat(lengths)
    phase = 2 * np.pi * frequency * np.arange(times) / sfreq
    if noise_band is None:
        disturbance = rng.normal(size=(2, times))
    else:
        disturbance = _random_phase(rng, 2, times, sfreq, noise_band).real
    data = np.sin([phase, phase + np.radians(lead)]) + levels[:, None] * disturbance
    events = tuple(
        Event(float((stop - length) / sfreq), float(length / sfreq), f"lead {value:g}")
        for stop, length, value in zip(lengths.cumsum(), lengths, degrees, strict=True)
    )
    truth = {"lead": lead, "im_cpcc": abs(np.sin(np.radians(lead))).round(12)}
    return Simulation(_recording(data, sfreq, "switching_sines", events), truth)


def band_noise(
    *,
    band: Bands = "alpha",
    channels: int = 4,
    shared: float = 0.5,
    lag: float = 30.0,
    seconds: float = 60.0,
    sfreq: float = 256.0,
    seed: int = 0,
) -> Simulation:
    """Random-phase noise with a flat spectrum within ``band`` and nothing outside it.

    The channels have the part ``shared`` of their power in common, and in it each lags the one
    before by ``lag`` degrees. The truth has the expected ``abs_cpcc`` and ``im_cpcc`` matrices.
    """
    check_count("channels", channels, 1)
    check_number("shared", shared)
    check_number("lag", lag, -360)
    if shared > 1:
        raise InputError(f"shared is a part of the power, from 0 to 1, not {shared!r}.")
    sources = _random_phase(
        generator(seed), channels + 1, sample_count(seconds, sfreq), sfreq, band
    )
    turn = np.exp(-1j * np.radians(lag) * np.arange(channels))[:, None]
    z = np.sqrt(shared) * turn * sources[0] + np.sqrt(1 - shared) * sources[1:]
    expected = shared * turn * turn.T.conj() + (1 - shared) * np.eye(channels)
    truth = {"abs_cpcc": abs(expected), "im_cpcc": abs(expected.imag).round(12)}
    return Simulation(_recording(z.real, sfreq, "band_noise"), truth)


def _adjacency(edges: Sequence[Sequence[int]], channels: int) -> np.ndarray:
    adjacency = np.zeros((channels, channels), bool)
    for edge in edges if isinstance(edges, Sequence) else [edges]:
        source, target = _numbers("An edge", edge, 2)
        if source == target or not {source, target} <= set(range(channels)):
            raise InputError(
                f"An edge joins two different channels from 0 to {channels - 1}, not {edge!r}."
            )
        adjacency[int(source), int(target)] = True
    return adjacency


def _is_stable(coefficients: np.ndarray) -> bool:
    order, channels, _ = coefficients.shape
    companion = np.eye(order * channels, k=channels)
    companion[:, :channels] = coefficients.reshape(-1, channels)
    return bool(abs(np.linalg.eigvals(companion)).max() < 1)


def autoregressive(
    *,
    channels: int = 6,
    edges: Sequence[Sequence[int]] = ((0, 1), (1, 2), (4, 3)),
    strength: float = 0.2,
    delay: int = 2,
    seconds: float = 60.0,
    sfreq: float = 256.0,
    seed: int = 0,
) -> Simulation:
    """Noise-driven 10 Hz resonators. Along each edge ``(source, target)`` one drives the other.

    The source's value of ``delay`` samples ago, times ``strength``, is added to the target.
    The truth has ``(source, target)`` matrices of the ``direct`` edges and of what is
    ``reachable`` along them, and the model's ``coefficients`` as ``(lag - 1, source, target)``.
    """
    check_count("channels", channels, 1)
    check_count("delay", delay, 1)
    check_number("strength", strength)
    times, direct = sample_count(seconds, sfreq, _RESONANCE), _adjacency(edges, channels)
    order = max(2, delay)
    coefficients = np.zeros((order, channels, channels))
    coefficients[0] = 2 * _POLE_RADIUS * np.cos(2 * np.pi * _RESONANCE / sfreq) * np.eye(channels)
    coefficients[1] = -(_POLE_RADIUS**2) * np.eye(channels)
    coefficients[delay - 1] += strength * direct
    if not _is_stable(coefficients):
        raise InputError("With these loops the network is unstable; lower strength.")
    x = generator(seed).normal(size=(order + _SETTLING_SAMPLES + times, channels))
    oldest_first = coefficients[::-1].reshape(-1, channels)
    for t in range(order, len(x)):
        x[t] += x[t - order : t].ravel() @ oldest_first
    data = np.ascontiguousarray(x[-times:].T)
    others = ~np.eye(channels, dtype=bool)
    reachable = np.linalg.matrix_power(direct | ~others, channels) & others
    truth = {"direct": direct, "reachable": reachable, "coefficients": coefficients}
    return Simulation(_recording(data / np.median(data.std(1)), sfreq, "autoregressive"), truth)
