"""Envelope correlation in each epoch, with mne-connectivity's arguments and container."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch import functional as F
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._settings import tracked, unused
from eegtorch._wide import wide_device
from eegtorch.compat._arguments import running
from eegtorch.compat._data import Trials, in_double
from eegtorch.compat._peer import peer

_ELEMENTS_AT_ONCE = 2**18


def _analytic(x: Tensor) -> Tensor:
    """The zeros that MNE adds for a fast FFT change the result, so they are added here too."""
    from mne.filter import next_fast_len

    if x.is_complex():
        return x
    n = x.shape[-1]
    return F.hilbert(pad(x, (0, next_fast_len(n) - n)))[..., :n]


@tracked
def envelope_correlation(
    data: Any,
    names: Any = None,
    orthogonalize: Any = "pairwise",
    log: bool = False,
    absolute: bool = True,
    verbose: Any = None,
    *,
    device: str | torch.device = "cpu",
) -> Any:
    """``mne_connectivity.envelope_correlation``, computed on ``device``.

    For gradients, use :func:`eegtorch.functional.orthogonal_envelope_correlation`.

    Parameters
    ----------
    data, names
        Epochs, ``(epochs, signals, times)``, or a list or generator of arrays or source estimates,
        which may differ in length; and the signals' names. Filter them to a band first. Complex
        data is taken to be the analytic signal.
    orthogonalize : {"pairwise", False}
        Whether to remove from each signal the part that is in phase with the other.
    log : bool
        Correlates the logarithms of the squared envelopes.
    absolute : bool
        Drops the sign of each direction's orthogonalised correlation before their mean.
    verbose, device
        As in :func:`spectral_connectivity_epochs`.

    Returns
    -------
    EpochTemporalConnectivity
        A symmetric matrix for each epoch, at one time. Bad and flat channels have 0.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.compat import envelope_correlation
    >>> wave = np.linspace(1, 2, 200) * np.exp(0.3j * np.arange(200))
    >>> found = envelope_correlation([np.stack([wave, 2 * wave, 1j * wave])])
    >>> found.combine().get_data("dense")[0, :, 0].round(3)
    array([0., 0., 1.])
    """
    kind, device = peer().EpochTemporalConnectivity, wide_device(usable_device(device))
    if orthogonalize not in ("pairwise", False):
        raise InputError(f"orthogonalize must be 'pairwise' or False, not {orthogonalize!r}.")
    if not orthogonalize:
        unused("plain correlations keep their sign", "absolute")

    def measure(z: Tensor) -> Tensor:
        if orthogonalize:
            return F.orthogonal_envelope_correlation(z, log=bool(log), absolute=bool(absolute))
        return F.envelope_correlation(z, log=bool(log))

    with running(1, verbose):
        trials, correlations = Trials(data, names), []
        rows, columns = np.triu_indices(len(trials.good))
        for batch in trials.batches(trials.good, kinds="fc", any_length=True):
            x = in_double(batch).to(device)
            parts = x.split(max(_ELEMENTS_AT_ONCE // x[0].numel(), 1)) if x.is_cpu else [x]
            correlations += [
                measure(_analytic(part)).cpu().numpy()[:, rows, columns] for part in parts
            ]
        is_good = np.isin(np.triu_indices(trials.n_signals), trials.good).all(0)
        values = np.zeros((trials.n_read, is_good.size, 1))
        values[:, is_good, 0] = np.concatenate(correlations)
        about = {"method": "envelope correlation", "indices": "symmetric", "times": None}
        counts = {"n_nodes": trials.n_signals, "n_epochs_used": trials.n_read}
        return kind(values, **about, **counts, **trials.about)
