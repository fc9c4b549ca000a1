"""The frequencies at which trials are measured, and the cycles of their wavelets."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from eegtorch._checks import check_choice, is_number
from eegtorch._errors import InputError
from eegtorch.functional._bands import Band, Bands, resolve_bands

TRIAL_MODES = ("multitaper", "fourier", "morlet")
_WAVELETS_AN_OCTAVE, _FEWEST_WAVELETS = 6, 3
ON_EDGE = 1e-9
Numbers = float | Sequence[float] | Tensor


def _numbers(name: str, values: Any) -> list[float]:
    values = values.tolist() if hasattr(values, "tolist") else values
    numbers = list(values) if isinstance(values, Sequence) else [values]
    if not numbers or not all(is_number(value) and value > 0 for value in numbers):
        raise InputError(f"{name} must be one or more numbers above 0, not {values!r}.")
    return [float(value) for value in numbers]


def _usual_wavelets(band: Band, seconds: float) -> list[float]:
    """The middles of equal steps in pitch, from where a trial holds one cycle."""
    low = min(max(band.fmin, 1 / seconds), band.fmax / 2 if not band.fmin else band.fmax)
    count = max(math.ceil(_WAVELETS_AN_OCTAVE * math.log2(band.fmax / low)), _FEWEST_WAVELETS)
    return [low * (band.fmax / low) ** ((k + 0.5) / count) for k in range(count)]


def is_inside(band: Band, hz: float, margin: float = ON_EDGE) -> bool:
    return band.fmin - margin <= hz <= band.fmax + margin


def trial_frequencies(
    n_times: int, sfreq: float, bands: Bands, *, mode: str = "multitaper", freqs: Any = None
) -> list[float]:
    """The frequencies at which :func:`across_trials` measures.

    They are the FFT's bins above 0 Hz, or the wavelets' ``freqs``, that lie in a band or on its
    edge. A band without any is an error.

    Parameters
    ----------
    n_times : int
        The samples in a trial.
    sfreq, bands, mode, freqs
        As in :func:`across_trials`.

    Returns
    -------
    list of float
        In Hz, in rising order: the axis that ``by="frequency"`` gives.

    Examples
    --------
    >>> from eegtorch import functional as F
    >>> F.trial_frequencies(160, 160, "theta")
    [4.0, 5.0, 6.0, 7.0, 8.0]
    """
    check_choice("mode", mode, TRIAL_MODES)
    resolved = resolve_bands(bands, sfreq)
    if mode != "morlet":
        if freqs is not None:
            raise InputError(f"freqs is for the mode morlet; {mode} measures at the FFT's bins.")
        offered = [k * sfreq / n_times for k in range(1, n_times // 2 + 1)]
    elif freqs is None:
        offered = sorted({hz for band in resolved for hz in _usual_wavelets(band, n_times / sfreq)})
    elif (offered := _numbers("freqs", freqs)) != sorted(set(offered)):
        raise InputError(f"freqs must rise, but they are {offered}.")
    for band in resolved:
        if not any(is_inside(band, hz) for hz in offered):
            why = f"{n_times} samples give bins {sfreq / n_times:.3g} Hz apart"
            raise InputError(
                f"The band {band.fmin:g}-{band.fmax:g} Hz holds no frequency, as "
                f"{'freqs has none in it' if mode == 'morlet' else why}; widen the band."
            )
    return [hz for hz in offered if any(is_inside(band, hz) for band in resolved)]


def wavelet_cycles(
    frequencies: Sequence[float], seconds: float, n_cycles: Numbers | None, freqs: Any
) -> list[float]:
    """One for each frequency. By default 7, or as many as half a trial holds, down to 1."""
    if n_cycles is None:
        return [min(max(hz * seconds / 2, 1.0), 7.0) for hz in frequencies]
    cycles = _numbers("n_cycles", n_cycles)
    if len(cycles) == 1:
        return cycles * len(frequencies)
    given = [] if freqs is None else _numbers("freqs", freqs)
    if len(cycles) != len(given):
        raise InputError(f"n_cycles must be one number, or one for each of {len(given)} freqs.")
    return [cycles[given.index(hz)] for hz in frequencies]
