"""The phase slope index, across epochs and over time, from the coherency of either function."""

from typing import Any

import numpy as np
import torch

from eegtorch.compat._arguments import band_edges, running
from eegtorch.compat._epochs import spectral_connectivity_epochs
from eegtorch.compat._peer import peer
from eegtorch.compat._time import spectral_connectivity_time


def _slopes(coherency: Any, fmin: Any, fmax: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """With bands in the place of the frequencies, and what the container says of them."""
    from mne.utils import warn

    edges = band_edges(-np.inf if fmin is None else fmin, np.inf if fmax is None else fmax)
    freqs, axis = np.array(coherency.freqs), coherency.dims.index("freqs")
    values, slopes, used = np.moveaxis(coherency.get_data("raveled"), axis, 0), [], []
    for low, high in edges:
        inside = np.flatnonzero((freqs > low) & (freqs < high))
        if len(inside) < 2:
            warn(
                f"A phase slope needs two frequencies between the edges of {low:g}-{high:g} Hz, "
                f"but there are {len(inside)}, so it is 0; widen the band."
            )
        band_values = values if len(inside) == len(freqs) else values[inside]
        slopes.append((band_values[:-1].conj() * band_values[1:]).imag.sum(0))
        used.append(freqs[inside])
    about = {key: getattr(coherency, key) for key in ("names", "n_nodes", "metadata", "events")}
    about |= {"event_id": coherency.event_id, "n_tapers": coherency.attrs.get("n_tapers")}
    about |= {"freqs": [band_freqs.mean() if len(band_freqs) else np.nan for band_freqs in used]}
    return np.stack(slopes, axis), about | {"method": "phase-slope-index", "freqs_computed": used}


def phase_slope_index(
    data: Any,
    names: Any = None,
    indices: Any = None,
    sfreq: float | None = None,
    *,
    mode: str = "multitaper",
    fmin: Any = None,
    fmax: Any = np.inf,
    fdecim: int = 1,
    tmin: float | None = None,
    tmax: float | None = None,
    mt_bandwidth: float | None = None,
    mt_adaptive: bool = False,
    mt_low_bias: bool = True,
    cwt_freqs: Any = None,
    cwt_n_cycles: Any = 7,
    block_size: int = 1000,
    n_jobs: int | None = 1,
    verbose: Any = None,
    device: str | torch.device = "cpu",
) -> Any:
    """``mne_connectivity.phase_slope_index``, computed on ``device``.

    It sums the turn of the coherency across epochs from each frequency to the next, and is positive
    where the seed leads the target. For gradients, use :func:`eegtorch.functional.across_trials`.

    Parameters
    ----------
    data, names, indices, sfreq, mode, fdecim, tmin, tmax
        As in :func:`spectral_connectivity_epochs`.
    fmin, fmax
        The bands' edges in Hz. A frequency on an edge does not count.
    mt_bandwidth, mt_adaptive, mt_low_bias, cwt_freqs, cwt_n_cycles
        As in :func:`spectral_connectivity_epochs`.
    block_size, n_jobs, verbose, device
        As in :func:`spectral_connectivity_epochs`.

    Returns
    -------
    SpectralConnectivity or SpectroTemporalConnectivity
        With a value for each band. The latter is for ``"cwt_morlet"`` and TFRs.

    References
    ----------
    Nolte et al. 2008

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.compat import phase_slope_index
    >>> source = np.random.default_rng(0).normal(size=(20, 320))
    >>> epochs = np.stack([source, np.roll(source, 2, -1)], 1)
    >>> found = phase_slope_index(epochs, indices=([0, 1], [1, 0]), sfreq=160, fmin=8, fmax=30)
    >>> np.sign(found.get_data()[:, 0])
    array([ 1., -1.])
    """
    coherency = spectral_connectivity_epochs(method="cohy", **locals())
    with running(1, verbose):
        values, about = _slopes(coherency, fmin, fmax)
    about |= {"times": coherency.times} if "times" in coherency.dims else {}
    return type(coherency)(values, spec_method=mode, indices=indices, n_epochs_used=None, **about)


def phase_slope_index_time(
    data: Any,
    freqs: Any = None,
    indices: Any = None,
    sfreq: float | None = None,
    *,
    mode: str = "cwt_morlet",
    average: bool = False,
    fmin: Any = None,
    fmax: Any = None,
    fdecim: int = 1,
    sm_times: float = 0.0,
    sm_freqs: int = 1,
    sm_kernel: str = "hanning",
    padding: float = 0.0,
    mt_bandwidth: float = 4.0,
    n_cycles: Any = 7.0,
    decim: int = 1,
    n_jobs: int | None = 1,
    verbose: Any = None,
    device: str | torch.device = "cpu",
) -> Any:
    """``mne_connectivity.phase_slope_index_time``, computed on ``device``.

    It is :func:`phase_slope_index` of the coherency over time within each epoch. For gradients,
    use :func:`eegtorch.functional.psi`, which takes Welch segments instead.

    Parameters
    ----------
    data, freqs, indices, sfreq, mode, fdecim, sm_times, sm_freqs, sm_kernel, padding
        As in :func:`spectral_connectivity_time`.
    average : bool
        Averages the epochs' slopes.
    fmin, fmax
        The bands' edges in Hz. A frequency on an edge does not count.
    mt_bandwidth, n_cycles, decim, n_jobs, verbose, device
        As in :func:`spectral_connectivity_time`.

    Returns
    -------
    EpochSpectralConnectivity or SpectralConnectivity
        With a value for each band. The latter is for ``average``.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.compat import phase_slope_index_time
    >>> source = np.random.default_rng(0).normal(size=(3, 640))
    >>> epochs = np.stack([source, np.roll(source, 2, -1)], 1)
    >>> found = phase_slope_index_time(epochs, [10, 15, 20, 25], indices=([0], [1]), sfreq=160)
    >>> np.sign(found.get_data()[:, 0, 0])
    array([1., 1., 1.])
    """
    given: dict[str, Any] = dict(locals(), average=False)
    if mt_bandwidth == 4:  # the default, which is no setting to warn of
        given["mt_bandwidth"] = None
    coherency = spectral_connectivity_time(method="cohy", **given)
    with running(1, verbose):
        values, about = _slopes(coherency, fmin, fmax)
    about |= {"spec_method": mode, "indices": indices}
    if average:
        return peer().SpectralConnectivity(values.mean(0), n_epochs_used=len(values), **about)
    return peer().EpochSpectralConnectivity(values, **about)
