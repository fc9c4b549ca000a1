"""Directed measures from cross-spectra alone, by Wilson's factorisation (Dhamala et al. 2008).

Matrices come first and frequencies last here, ``(n, n, batch, bins)``, which suits both the FFTs
and the many 2 x 2 products.
"""

import torch
from torch import Tensor

from eegtorch.functional._checks import identity, ratio
from eegtorch.functional._chunks import in_chunks, is_plain_on_cpu
from eegtorch.functional._granger import net_of_reversal
from eegtorch.functional._multivariate.flow import (
    RIDGE,
    Shares,
    absent_mixes,
    relative_power,
    squared,
)
from eegtorch.kernels import with_diagonal

# On the FFT's own bins the factor wraps round in time, which moves DTF of real EEG by 0.1 or more.
PADDING = 4
_MOST_STEPS, _SETTLED = 24, 1e-3  # the step after one of this size would be about its square


def _last(matrices: Tensor) -> Tensor:
    return matrices.movedim((0, 1), (-2, -1))


def _first(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1))


def _product(left: Tensor, right: Tensor) -> Tensor:
    if len(left) > 2:
        return _first(_last(left) @ _last(right))
    return torch.addcmul(left[:, :1] * right[:1], left[:, 1:], right[1:])


def _solved(left: Tensor, right: Tensor) -> Tensor:
    if len(left) > 2:
        return _first(torch.linalg.solve_ex(_last(left), _last(right)).result)
    (a, b), (c, d) = left
    determinant = a * d - b * c
    scale = determinant.conj() * squared(determinant).reciprocal()
    return torch.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) * scale


def _factor(spectra: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The causal F with F F^H = ``spectra``, of an n-point real FFT, and its value at lag 0."""
    if spectra.numel() == 0:  # MKL refuses an empty batch.
        return spectra, spectra.real[..., :1]
    covariance = torch.fft.irfft(spectra, n)[..., :1]
    factor = _first(torch.linalg.cholesky_ex(_last(covariance)).L).to(spectra.dtype)
    root = _first(torch.linalg.cholesky_ex(_last(spectra)).L).contiguous()
    eye = identity(_last(covariance))[..., None, None]
    for _ in range(_MOST_STEPS):
        whitened = _solved(factor, root)
        lags = torch.fft.irfft(_product(whitened, whitened.transpose(0, 1).conj()), n)
        step = torch.cat([(lags[..., :1] - eye) / 2, lags[..., 1 : (n + 1) // 2]], -1)
        factor = _product(factor, torch.fft.rfft(step, n) + eye)
        # A GPU or a tracer takes every step, rather than wait for the answer.
        if is_plain_on_cpu(step) and not (step.abs() > _SETTLED).any():
            break
    return factor, torch.fft.irfft(factor, n)[..., :1]


def _prepared(products: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Spectra of unit power that can be factorised, their powers, and 0 or NaN for each pair."""
    power = products.real.diagonal(0, -2, -1).mean(-2, keepdim=True)
    sound = power.isfinite()
    power = torch.where(sound, power, 0)
    scale = torch.nn.functional.threshold(power, 0.0, torch.inf).rsqrt()
    both = sound[..., :, None] & sound[..., None, :]
    unit = torch.where(both, products, 0) * (scale[..., :, None] * scale[..., None, :])
    white = torch.where(power > 0, RIDGE, 1.0).to(power.dtype).diag_embed()
    return unit + white, power, torch.where(both, 0.0, torch.nan)


def _distinct(correlation: Tensor) -> Tensor:
    """False for proportional channels."""
    return correlation.abs() < 1 - 10 * RIDGE


def flow_of_spectra(shares: Shares, products: Tensor, n: int) -> Tensor:
    """PDC or DTF of ``(batch, bins, channels, channels)``, in that shape."""
    spectra, power, broken = _prepared(products)
    correlation = spectra.real.mean(1, keepdim=True)
    factor, at_zero = _factor(_first(spectra + absent_mixes(correlation)), n)
    response = _last(at_zero.to(factor.dtype)) @ torch.linalg.inv_ex(_last(factor)).inverse
    return with_diagonal(
        shares(response, relative_power(power)) * _distinct(correlation) + broken, 0
    )


def _geweke(blocks: Tensor, n: int) -> Tensor:
    """Of ``(pairs, bins, 2, 2)``: the first channel on the second, and back, on the last axis."""
    spectra = _first(blocks).contiguous()
    factor, at_zero = _factor(spectra, n)
    (a, b), (c, d) = at_zero
    # The target's innovation is one direction among the two sources of noise. What the factor
    # carries at right angles to it is the other channel's doing.
    driven = torch.stack([factor[1, 0] * d - factor[1, 1] * c, factor[0, 0] * b - factor[0, 1] * a])
    variance = torch.stack([c * c + d * d, a * a + b * b])
    total = torch.stack([spectra[1, 1].real, spectra[0, 0].real])
    share = ratio(squared(driven), variance * total).clamp(max=1 - 1e-12)
    return -torch.log1p(-share).movedim(0, -1)


def granger_of_spectra(products: Tensor, n: int) -> Tensor:
    """Each pair's spectral Granger causality, as ``(batch, bins, source, target)``."""
    spectra, _, broken = _prepared(products)
    batch, bins, channels, _ = spectra.shape
    pairs = torch.triu_indices(channels, channels, 1, device=spectra.device).T
    blocks = spectra[:, :, pairs[:, :, None], pairs[:, None, :]].transpose(1, 2).flatten(0, 1)
    both = in_chunks(lambda some: _geweke(some, n), blocks, item_elements=16 * bins, recompute=True)
    places = pairs * channels + pairs.flip(1)
    values = both.reshape(batch, len(pairs), bins, 2).transpose(1, 2).flatten(2)
    flat = both.new_zeros(batch, bins, channels * channels).index_copy(2, places.flatten(), values)
    distinct = _distinct(spectra.real.mean(1, keepdim=True))
    return flat.unflatten(2, (channels, channels)) * distinct + broken


def reversed_granger_of_spectra(products: Tensor, n: int) -> Tensor:
    """Running time backwards conjugates the spectra."""
    return net_of_reversal(granger_of_spectra(products, n), granger_of_spectra(products.mT, n))
