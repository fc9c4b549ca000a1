"""Symmetric orthogonalisation of each epoch, with mne-connectivity's arguments and warnings."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._wide import wide_device
from eegtorch.compat._arguments import check_real, check_whole, running
from eegtorch.compat._data import in_double
from eegtorch.compat._errors import InputLinAlgError, InputRuntimeError, InputTypeError
from eegtorch.functional import orthogonalized

_ELEMENTS_AT_ONCE = 2**18


def _check_epoch(epoch: Any, k: int) -> None:
    if not isinstance(epoch, np.ndarray):
        raise InputTypeError(f"data[{k}] must be an array, not {type(epoch).__name__}.")
    if epoch.ndim != 2 or epoch.dtype.kind != "f" or not epoch.size:
        raise InputError(
            f"data[{k}] must be float (signals, times), not {epoch.dtype} {epoch.shape}."
        )
    if len(epoch) > epoch.shape[1]:
        raise InputRuntimeError(
            f"To be orthogonal, {len(epoch)} signals need at least as many time points, but "
            f"data[{k}] has {epoch.shape[1]}."
        )
    if not np.isfinite(epoch).all():
        raise InputLinAlgError(f"data[{k}] holds samples that are not finite.")


def _of_batch(
    epochs: np.ndarray, first: int, n_iter: int, tol: float, device: torch.device
) -> np.ndarray:
    from mne.utils import logger, warn

    signals, ranks, converged = orthogonalized(in_double(epochs).to(device), n_iter, tol)
    for k, (rank, has_converged) in enumerate(
        zip(ranks.tolist(), converged.tolist(), strict=True), first
    ):
        if rank < epochs.shape[1]:
            warn(
                f"data[{k}] is rank deficient, with {epochs.shape[1]} signals of rank {rank}, so "
                "some of the results are noise."
            )
        if has_converged:
            logger.debug(f"Convergence reached for data[{k}].")
        else:
            warn(f"The orthogonalisation of data[{k}] did not converge; raise n_iter or tol.")
    return signals.cpu().numpy()


def _of_each(data: Any, verbose: Any, *how: Any) -> Iterator[np.ndarray]:
    for k, epoch in enumerate(data):
        _check_epoch(epoch, k)
        with running(1, verbose):  # not around the yield, where the caller's own code runs
            (orthogonal,) = _of_batch(epoch[None], k, *how)
        yield orthogonal


def symmetric_orth(
    data: Any,
    *,
    n_iter: int = 50,
    tol: float = 1e-6,
    verbose: Any = None,
    device: str | torch.device = "cpu",
) -> Any:
    """``mne_connectivity.symmetric_orth``, computed on ``device``.

    It is :func:`eegtorch.functional.symmetric_orthogonalize` of each epoch, except that dependent
    signals give a warning and no error.

    Parameters
    ----------
    data
        Float ``([epochs,] signals, times)``, or a list or generator of ``(signals, times)``.
    n_iter, tol
        The most steps, and the relative gain below which they stop.
    verbose, device
        As in :func:`spectral_connectivity_epochs`.

    Returns
    -------
    ndarray or generator
        An array for an array; else a generator, which reads an epoch for each that it gives.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.compat import symmetric_orth
    >>> sources = np.random.default_rng(0).normal(size=(2, 500))
    >>> first, second = symmetric_orth(np.array([[1, 0.5], [0.5, 1]]) @ sources)
    >>> bool(abs(first @ second) < 1e-9)
    True
    """
    check_whole("n_iter", n_iter, 1)
    check_real("tol", tol)
    if not isinstance(data, Iterable):
        raise InputTypeError(
            f"data must be an array, or a list or generator of them, not {data!r}."
        )
    how = n_iter, tol, wide_device(usable_device(device))
    if not isinstance(data, np.ndarray):
        return _of_each(data, verbose, *how)
    epochs = data if data.ndim > 2 else data[None]
    for k, epoch in enumerate(epochs):
        _check_epoch(epoch, k)
    orthogonal, step = np.empty(epochs.shape), max(_ELEMENTS_AT_ONCE // max(epochs[:1].size, 1), 1)
    with running(1, verbose):
        for start in range(0, len(epochs), step):
            orthogonal[start : start + step] = _of_batch(epochs[start : start + step], start, *how)
    return orthogonal.reshape(data.shape)
