"""Vector autoregression by least squares, with mne-connectivity's arguments and containers."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._resources import usable_device
from eegtorch._settings import tracked, unused
from eegtorch._wide import wide_device
from eegtorch.compat._arguments import check_names, check_real, check_whole, running
from eegtorch.compat._data import Trials, in_double
from eegtorch.compat._errors import InputLinAlgError
from eegtorch.compat._peer import peer
from eegtorch.functional import lagged_products

_ELEMENTS_AT_ONCE = 2**20
# With variance inflation factors that sum to less, the normal equations keep 7 digits or more.
_MOST_INFLATION = 1e8
_NEGLIGIBLE = 1e-14  # of the largest singular value: what rounding leaves of a zero


def _equations(x: Tensor, lags: int) -> Tensor:
    """A row for each sample of ``(epochs, signals, times)``: the past, and then the present."""
    lagged = x.unfold(-1, x.shape[-1] - lags, 1)
    return torch.cat([lagged[:, :, :-1].flatten(1, 2), lagged[:, :, -1]], 1).mT.flatten(0, 1)


def _penalty(x: Tensor, lags: int, size: float) -> Tensor:
    """Further rows, which draw each weight to zero."""
    unknowns = x.shape[1] * lags
    return size * torch.eye(unknowns, unknowns + x.shape[1], dtype=x.dtype, device=x.device)


def _least_norm(rows: Tensor, signals: int) -> Tensor:
    """The weights ``(signals, past)``, even where several fit as well. Only the CPU has this."""
    past, now = rows.cpu().tensor_split([-signals], 1)
    return torch.linalg.lstsq(past, now, _NEGLIGIBLE, driver="gelsd").solution.mT.to(rows.device)


def _factored(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cholesky's factors, their inverses, and whether each is exact enough to be used."""
    lower, failed = torch.linalg.cholesky_ex(gram)
    eye = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.solve_triangular(lower, eye, upper=False)
    inflation = (inverse.square().sum(-2) * gram.diagonal(0, -2, -1)).sum(-1)
    return lower, inverse, (failed == 0) & (inflation < _MOST_INFLATION)


def _of_each(x: Tensor, lags: int, ridge: float) -> Tensor:
    """``(epochs, signals, past)``. The normal equations are the faster, where they are safe."""
    gram, with_past = lagged_products(x, lags)
    gram.diagonal(0, -2, -1).add_(ridge)
    _, inverse, is_safe = _factored(gram)
    weights = with_past @ inverse.mT @ inverse
    for k in (~is_safe).nonzero()[:, 0].tolist():
        rows = _equations(x[k : k + 1], lags)
        rows = torch.cat([rows, _penalty(x, lags, ridge**0.5)]) if ridge else rows
        weights[k] = _least_norm(rows, x.shape[1])
    return weights


def _of_all(parts: Iterable[Tensor], lags: int, size: float) -> Tensor:
    """``(signals, past)``. Each part's equations give way to as few as have the same solution."""
    rows = None
    for x in parts:
        gram, with_past = (products.sum(0) for products in lagged_products(x, lags))
        lower, inverse, is_safe = _factored(gram)
        equations = (
            torch.cat([lower.mT, inverse @ with_past.mT], 1) if is_safe else _equations(x, lags)
        )
        rows = torch.cat([_penalty(x, lags, size) if rows is None else rows, equations])
        rows = torch.linalg.qr(rows, mode="r").R[: len(gram)]
    assert rows is not None
    return _least_norm(rows, rows.shape[1] - len(rows))


def _both_ways(x: Tensor, ridge: float) -> np.ndarray:
    """The geometric mean of the model and the inverse of that of the reversed signal."""
    from scipy.linalg import sqrtm

    forward, backward = (_of_each(series, 1, ridge) for series in (x, x.flip(-1)))
    product, failed = torch.linalg.solve_ex(backward, forward)
    if failed.any():
        raise InputLinAlgError("compute_fb_operator needs independent signals, and no flat one.")
    return np.stack([sqrtm(matrix).real for matrix in product.cpu().numpy()])


def _parts(trials: Trials, lags: int, device: torch.device) -> Iterator[Tensor]:
    for batch in trials.batches(trials.good):
        if not np.isfinite(batch).all():
            raise InputLinAlgError("data holds samples that are not finite.")
        x = in_double(batch).to(device)
        yield from x.split(max(_ELEMENTS_AT_ONCE // (x[0].numel() * lags), 1)) if x.is_cpu else [x]


@tracked
def vector_auto_regression(
    data: Any,
    times: Any = None,
    names: Any = None,
    lags: int = 1,
    l2_reg: float | None = 0.0,
    compute_fb_operator: bool = False,
    model: str = "dynamic",
    n_jobs: int | None = 1,
    verbose: Any = None,
    *,
    device: str | torch.device = "cpu",
) -> Any:
    """``mne_connectivity.vector_auto_regression``, computed on ``device``.

    It predicts each signal from the last samples of all, by least squares without an intercept.

    Parameters
    ----------
    data, times, names
        Epochs, ``(epochs, signals, times)``, or a list or generator of arrays or source estimates;
        and the times and names for the container. The names of Epochs are not taken over.
    lags : int
        The past samples that count.
    l2_reg : float
        A ridge penalty, in the unit of the data. As in mne-connectivity, ``"dynamic"`` adds it to
        the sums of squares, and ``"avg-epochs"`` adds its square.
    compute_fb_operator : bool
        Combines the model with that of the reversed signal, against the bias that noise causes.
        It is for ``"dynamic"`` with one lag.
    model : {"dynamic", "avg-epochs"}
        A model for each epoch, or one for all.
    n_jobs, verbose, device
        As in :func:`spectral_connectivity_epochs`.

    Returns
    -------
    EpochConnectivity, EpochTemporalConnectivity, Connectivity or TemporalConnectivity
        The weights as ``(target, source)``, with the lags as times if there are several.

    Notes
    -----
    After the average reference many weights fit equally well, and the smallest are returned.

    Examples
    --------
    >>> import numpy as np
    >>> from eegtorch.compat import vector_auto_regression
    >>> epochs = np.random.default_rng(0).normal(size=(20, 2, 500))
    >>> epochs[:, 1, 1:] += 0.8 * epochs[:, 0, :-1]
    >>> found = vector_auto_regression(epochs, model="avg-epochs")
    >>> abs(found.get_data("dense")).round(1)
    array([[0. , 0. ],
           [0.8, 0. ]])
    """
    kinds, device = peer(), wide_device(usable_device(device))
    check_choice("model", model, ["dynamic", "avg-epochs"])
    check_whole("lags", lags, 1)
    check_real("l2_reg", ridge := l2_reg or 0.0)
    is_dynamic = model == "dynamic"
    if not is_dynamic:
        unused("it is for model='dynamic'", "compute_fb_operator")
    elif compute_fb_operator and lags > 1:
        raise InputLinAlgError(f"compute_fb_operator needs lags=1, not {lags}.")
    with running(n_jobs, verbose):
        trials = Trials(data)
        count, good = trials.n_signals, trials.good
        check_names(names, count)
        if trials.n_times <= lags:
            raise InputError(f"lags must be below the {trials.n_times} samples of an epoch.")
        if trials.sfreq and not np.array_equal(times, trials.times):
            unused("Epochs have times of their own", "times")
            times = trials.times
        parts = _parts(trials, lags, device)
        if not is_dynamic:
            weights = _of_all(parts, lags, ridge)[None].cpu().numpy()
        elif compute_fb_operator:
            weights = np.concatenate([_both_ways(x, ridge) for x in parts])
        else:
            weights = np.concatenate([_of_each(x, lags, ridge).cpu().numpy() for x in parts])
        values = np.zeros((len(weights), count, count, lags))
        latest_first = weights.reshape(-1, len(good), len(good), lags)[..., ::-1]
        values[:, good[:, None], good] = latest_first
        values = values.reshape(-1, count * count, lags)
        about = trials.about | {"names": names, "n_nodes": count, "n_epochs_used": trials.n_read}
        about |= {"times_used": times, "lags": lags, "l2_reg": l2_reg}
        if lags > 1:
            kind = kinds.EpochTemporalConnectivity if is_dynamic else kinds.TemporalConnectivity
            about["times"], method = list(range(lags)), "VAR(p)"
        else:
            kind = kinds.EpochConnectivity if is_dynamic else kinds.Connectivity
            values, method = values[..., 0], "VAR(1)"
        if is_dynamic:
            return kind(values, method=f"Time-varying {method}", **about)
        return kind(values[0], method=method, **about)
