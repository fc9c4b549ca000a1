"""State-space Granger causality between two groups, from their cross-spectra."""

import numpy as np
import torch
from torch import Tensor

from eegtorch._errors import InputError
from eegtorch.compat._errors import InputRuntimeError

_MOST_ELEMENTS = 2**22


def _fitted(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Yule and Walker's weights ``(batch, lags, n, n)`` and the residuals' covariance."""
    lags, n = covariances.shape[1] - 1, covariances.shape[-1]
    both_ways = torch.cat([covariances[:, 1:lags].flip(1).mT, covariances[:, :lags]], 1)
    steps = torch.arange(lags, device=covariances.device)
    gram = both_ways[:, lags - 1 + steps - steps[:, None]].transpose(2, 3).flatten(3).flatten(1, 2)
    wanted = covariances[:, 1:].mT.flatten(1, 2)
    weights = torch.linalg.solve_ex(gram, wanted).result
    return weights.unflatten(1, (lags, n)).mT, covariances[:, 0] - weights.mT @ wanted


def _of_batch(products: Tensor, seeds: int, lags: int) -> Tensor:
    n = 2 * (products.shape[1] - 1)
    weights, noise = _fitted(torch.fft.irfft(products, n, 1)[:, : lags + 1])
    if torch.linalg.cholesky_ex(noise).info.any() or not noise.isfinite().all():
        raise InputRuntimeError(
            "The autoregression for Granger causality is singular. Give a rank no higher than that "
            "of the seeds and the targets, or lower gc_n_lags."
        )
    eye = torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device).expand_as(noise)
    response = torch.fft.rfft(torch.cat([eye[:, None], -weights], 1), n, 1)
    transfer, noise = torch.linalg.inv(response)[..., seeds:, :], noise[:, None].to(response.dtype)
    from_targets = transfer @ noise[..., seeds:]
    intrinsic = from_targets @ torch.linalg.inv(noise[..., seeds:, seeds:]) @ from_targets.mH
    sizes = (torch.linalg.slogdet(m).logabsdet for m in (transfer @ noise @ transfer.mH, intrinsic))
    return torch.sub(*sizes)


def group_granger(products: np.ndarray, seeds: int, lags: int, device: torch.device) -> np.ndarray:
    """From the first ``seeds`` of ``(batch, frequencies, n, n)`` to the rest.

    As in mne-connectivity, the frequencies stand for the whole range from 0 to Nyquist.
    """
    if lags >= (limit := 2 * (products.shape[1] - 1)):
        raise InputError(
            f"gc_n_lags must be below {limit} with {products.shape[1]} frequencies, not {lags}."
        )
    spectra = torch.from_numpy(np.ascontiguousarray(products)).to(device)
    parts = spectra.split(max(_MOST_ELEMENTS // (lags * products.shape[-1]) ** 2, 1))
    return torch.cat([_of_batch(part, seeds, lags) for part in parts]).cpu().numpy()
