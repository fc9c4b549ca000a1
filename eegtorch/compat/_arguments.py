"""The arguments that the functions share, read as mne-connectivity reads them."""

from collections.abc import Collection, Iterator, Sequence, Sized
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from eegtorch._checks import as_list, check_choice, check_count, check_number
from eegtorch._errors import InputError
from eegtorch._resources import torch_threads
from eegtorch._settings import unused
from eegtorch.compat._errors import InputIndexError, InputTypeError

OF_GROUPS = ("cacoh", "mic", "mim", "gc", "gc_tr")
GRANGER = ("gc", "gc_tr")


def check_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    check_count(name, value, least)


def check_real(name: str, value: Any, least: float = 0.0) -> None:
    if not isinstance(value, Real):
        raise InputTypeError(f"{name} must be one number, not {value!r}.")
    check_number(name, value, least)


def check_names(names: Any, signals: int) -> None:
    if names is None:
        return
    if not isinstance(names, Sized):
        raise InputTypeError(f"names must list a name for each signal, not {names!r}.")
    if len(names) != signals:
        raise InputError(f"There are {len(names)} names for {signals} signals.")


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        return np.array(values, float).ravel()
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a number or list numbers, not {values!r}.") from None


def is_two_sided(value: Any) -> bool:
    """Whether it is ``(seeds, targets)``, with a list on each side."""
    return isinstance(value, Collection) and len(value) == 2 and all(map(np.iterable, value))


@contextmanager
def running(n_jobs: int | None, verbose: Any) -> Iterator[None]:
    """``n_jobs`` of 1 or None leaves torch's threads as they are, and any other sets them."""
    import joblib
    import mne

    threads = torch.get_num_threads()
    if n_jobs is not None and n_jobs != 1:
        check_whole("n_jobs", abs(n_jobs) if isinstance(n_jobs, Integral) else n_jobs, 1)
        # joblib counts only the CPUs that a scheduler or a container has allotted.
        threads = n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1)
    with torch_threads(threads), torch.no_grad(), mne.use_log_level(verbose):
        yield


def warn_of_times_outside(times: np.ndarray, tmin: float | None, tmax: float | None) -> None:
    from mne.utils import warn

    for name, value in {"tmin": tmin, "tmax": tmax}.items():
        if value is not None and (np.ndim(value) or np.asarray(value).dtype.kind not in "fiu"):
            raise InputTypeError(f"{name} must be one time in seconds, not {value!r}.")
    outside = f"s lies outside the epochs, which run from {times[0]:g} to {times[-1]:g} s."
    if tmin is not None and tmin < times[0]:
        warn(f"The start time tmin={tmin:g} {outside}")
    if tmax is not None and tmax > times[-1]:
        warn(f"The stop time tmax={tmax:g} {outside}")


def method_names(method: Any, valid: Sequence[str], bands: int) -> list[str]:
    names = as_list(method)
    for name in names or [None]:
        check_choice("method", name, [*valid, *OF_GROUPS])
    if len({name in OF_GROUPS for name in names}) > 1:
        raise InputError("method mixes bivariate and multivariate measures; ask for them apart.")
    if bands > 1 and set(names) & set(GRANGER):
        raise InputError("Granger causality takes one fmin and one fmax, not several bands.")
    if names[0] not in OF_GROUPS:
        unused("it is for multivariate methods", "rank", "n_components")
    if not set(names) & set(GRANGER):
        unused("it is for Granger causality", "gc_n_lags")
    return names


def band_edges(fmin: Any, fmax: Any) -> np.ndarray:
    """(bands, 2)"""
    low, high = _numbers("fmin", fmin), _numbers("fmax", fmax)
    if len(low) != len(high) or (low > high).any():
        raise InputError(f"fmin and fmax must pair up, the lower first, not {fmin} and {fmax}.")
    return np.stack([low, high], 1)


def kept_frequencies(freqs: np.ndarray, edges: np.ndarray, fdecim: int) -> np.ndarray:
    """Indices. ``fdecim`` counts from the first in any band."""
    check_whole("fdecim", fdecim, 1)
    inside = (freqs >= edges[:, :1]) & (freqs <= edges[:, 1:])
    inside &= (np.arange(len(freqs)) - inside.any(0).argmax()) % fdecim == 0
    for low, high in edges[~inside.any(1)]:
        raise InputError(f"There is no frequency from fmin={low:g} to fmax={high:g} Hz.")
    return np.flatnonzero(inside.any(0))


def cycles_of(name: str, n_cycles: Any, count: int) -> np.ndarray:
    cycles = _numbers(name, n_cycles)
    if len(cycles) not in (1, count) or not (cycles > 0).all():
        raise InputError(
            f"{name} must be a number above 0, or one for each of {count} frequencies."
        )
    return np.broadcast_to(cycles, count)


def wavelet_frequencies(name: str, freqs: Any, sfreq: float) -> np.ndarray:
    frequencies = _numbers(name, [] if freqs is None else freqs)
    if not len(frequencies) or not ((frequencies > 0) & (frequencies <= sfreq / 2)).all():
        raise InputError(f"{name} must list frequencies above 0 and up to {sfreq / 2:g} Hz.")
    return frequencies


def signal_indices(values: Any, signals: int) -> np.ndarray:
    try:
        indices = np.asarray(values.compressed() if np.ma.isMaskedArray(values) else values)
    except ValueError:  # lists of unequal lengths
        indices = np.empty(0)
    if indices.dtype == object and all(isinstance(value, Integral) for value in indices.flat):
        indices = indices.astype(int)  # as seed_target_multivariate_indices gives them
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not len(indices):
        raise InputTypeError(
            "indices must hold channel numbers: one a connection for bivariate methods, and a "
            f"list a connection for multivariate ones, not {values!r}."
        )
    if ((indices < -signals) | (indices >= signals)).any():
        raise InputIndexError(f"indices names a channel that is not among the {signals} of data.")
    return indices.astype(int) % signals


def two_sides(indices: Any) -> tuple[Any, Any]:
    if not is_two_sided(indices) or len(indices[0]) != len(indices[1]):
        raise InputTypeError("indices must be two lists, (seeds, targets), with as many of each.")
    return indices[0], indices[1]
