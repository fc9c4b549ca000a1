"""Groups of Kuramoto oscillators: signals whose connectivity is known."""

from collections.abc import Sequence

import numpy as np

from eegtorch._checks import check_count, check_number
from eegtorch._errors import InputError
from eegtorch.data._recording import Recording
from eegtorch.data._simulation.parts import (
    VOLTS,
    Simulation,
    channel_names,
    generator,
    sample_count,
)

_DETUNING, _COMMON_DETUNING = 0.1, 0.6
_CONDUCTION_COUPLING = 100.0
_REDRAW_SECONDS = 0.5


def _natural_speeds(
    rng: np.random.Generator, group: np.ndarray, times: int, sfreq: float, frequency: float
) -> np.ndarray:
    """(times, oscillators) in rad/s, redrawn now and then, partly for a group as a whole.

    With fixed frequencies even K = 100 leaves each pair a small constant lag, which wPLI sees in
    full, and uncoupled oscillators with nearly the same frequency look locked.
    """
    hold = round(_REDRAW_SECONDS * sfreq)
    individual, common = rng.uniform(-_DETUNING, _DETUNING, (2, times // hold + 1, len(group)))
    detuning = (1 - _COMMON_DETUNING) * individual + _COMMON_DETUNING * common[:, group]
    return 2 * np.pi * frequency * (1 + detuning.repeat(hold, 0)[:times])


def _integrated(
    start: np.ndarray, speeds: np.ndarray, weights: np.ndarray, sfreq: float
) -> np.ndarray:
    """Euler steps of d(phase_i)/dt = speed_i + sum_j weights_ij sin(phase_j - phase_i)."""
    substeps = max(1, int(np.ceil(2 * weights.sum(1).max() / sfreq)))  # Keeps the steps stable.
    phases, phase, step = np.empty_like(speeds), start, 1 / (sfreq * substeps)
    pull = weights.astype(complex)
    for t, speed in enumerate(speeds):
        phases[t] = phase
        for _ in range(substeps):
            phasor = np.exp(1j * phase)
            phase = phase + step * (speed + (pull @ phasor * phasor.conj()).imag)
    return phases


def _pair_classes(group: np.ndarray, conducted: np.ndarray, lag: np.ndarray) -> np.ndarray:
    together = group[:, None] == group
    classes = np.select(
        [~together, together & conducted, abs(np.sin(lag)) <= np.sin(np.radians(10))],
        ["unconnected", "volume conduction", "ambiguous"],
        "connected",
    )
    np.fill_diagonal(classes, "")
    return classes


def kuramoto(
    *,
    groups: Sequence[int] = (5, 5, 5),
    conduction: int = 4,
    coupling: float = 8.0,
    frequency: float = 10.0,
    noise: float = 0.1,
    seconds: float = 240.0,
    sfreq: float = 256.0,
    seed: int = 0,
) -> Simulation:
    """Simulate independent groups of coupled oscillators, and one of volume conduction.

    In a group of ``n`` with strength ``K``, the phases follow
    ``d(phase_i)/dt = speed_i + K / n * sum_j sin(phase_j - phase_i)``. A channel is the sine of
    such a phase, shifted by a fixed offset, plus an uncoupled oscillator. A group's offsets are
    spread evenly over the circle.

    Parameters
    ----------
    groups : sequence of int
        The number of channels in each coupled group.
    conduction : int
        The number of last channels that imitate volume conduction: strength 100, no offsets and
        no uncoupled part.
    coupling : float
        The strength ``K`` within ``groups``, in rad/s.
    frequency : float
        In Hz. Each oscillator's own is redrawn within 10% of it every half second.
    noise : float
        The SD of white noise, relative to an oscillator's amplitude.
    seconds, sfreq : float
        The length in seconds, and the sampling rate in Hz.
    seed : int
        Fixes all that is random.

    Returns
    -------
    Simulation
        Its truth has each channel's ``group``, ``offset`` in radians and ``is_conduction``, and
        ``pair_class`` as ``(channels, channels)``: "connected", "ambiguous", "unconnected" or
        "volume conduction", and "" on the diagonal.

    Notes
    -----
    Phase histograms need several minutes of this signal to recover ``pair_class``.

    References
    ----------
    Kuramoto 1975

    Examples
    --------
    >>> from eegtorch.data.simulators import kuramoto
    >>> classes = kuramoto(groups=[3], conduction=2, seconds=2).truth["pair_class"]
    >>> classes[[0, 0, 3], [1, 3, 4]].tolist()
    ['connected', 'unconnected', 'volume conduction']
    """
    if not isinstance(groups, Sequence):
        raise InputError(f"groups must list the groups' sizes, such as [5,5], not {groups!r}.")
    for size in groups:
        check_count("A group's size", size, 1)
    check_count("conduction", conduction, 0 if groups else 1)
    for name, value in (("coupling", coupling), ("frequency", frequency), ("noise", noise)):
        check_number(name, value)
    times, rng = sample_count(seconds, sfreq, frequency * (1 + _DETUNING)), generator(seed)

    sizes = np.array([*groups, conduction])
    group = np.repeat(np.arange(len(sizes)), sizes)
    conducted = group == len(groups)
    offset = np.concatenate([np.linspace(0, 2 * np.pi, n, endpoint=False) for n in sizes])
    offset[conducted] = 0
    strength = np.where(conducted, _CONDUCTION_COUPLING, coupling) / sizes[group]
    weights = (group[:, None] == group) * strength[:, None]

    starts = rng.uniform(0, 2 * np.pi, (2, len(group)))
    starts[0, conducted] = starts[0, -1]
    speeds = [
        _natural_speeds(rng, g, times, sfreq, frequency) for g in (group, np.arange(len(group)))
    ]
    coupled = _integrated(starts[0], speeds[0], weights, sfreq)
    uncoupled = starts[1] + speeds[1].cumsum(0) / sfreq
    data = (np.sin(coupled + offset) + ~conducted * np.sin(uncoupled)).T
    data = np.ascontiguousarray(data + rng.normal(0, noise, data.shape))

    # Without coupling the members of a group have nothing in common.
    linked = np.where(conducted | (coupling > 0), group, -1 - np.arange(len(group)))
    truth = {
        "group": group,
        "offset": offset,
        "is_conduction": conducted,
        "pair_class": _pair_classes(linked, conducted, offset[:, None] - offset),
    }
    names = channel_names(len(group))
    return Simulation(Recording(VOLTS * data, float(sfreq), names, name="kuramoto"), truth)
