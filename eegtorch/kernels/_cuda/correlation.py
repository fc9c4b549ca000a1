"""From the planes of a Hermitian product to CPCC, a row of a matrix to a program."""

import triton
import triton.language as tl
from torch import Tensor

from eegtorch.kernels._cuda.launching import launch
from eegtorch.kernels._cuda.pair import load_points, sign_of, store_points

COLUMNS = 32


@triton.jit
def _inverse_root(power: tl.tensor) -> tl.tensor:
    return tl.where(power <= 0, 0.0, 1 / tl.sqrt(tl.where(power <= 0, 1.0, power)))


@triton.jit
def _normalised(
    means: tl.tensor, floor: tl.tensor, row: tl.tensor, j: tl.tensor, channels: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Columns j of a row: both parts, whether the lag is only rounding, and the factor on them."""
    first, i, inside = row // channels * channels, row % channels, j < channels
    imags = means + 2 * first * channels
    reals = imags + tl.cast(channels, tl.int64) * channels
    scale = _inverse_root(tl.load(reals + i * channels + i))
    scale *= _inverse_root(tl.load(reals + j * channels + j, inside, 0.0))
    real = tl.load(reals + i * channels + j, inside, 0.0) * scale
    imag = tl.load(imags + i * channels + j, inside, 0.0) * scale
    limit = tl.load(floor + row) + tl.load(floor + first + j, inside, 0.0)
    return real, imag, tl.abs(imag) - tl.abs(real) + 1 <= limit, scale


@triton.jit(do_not_specialize=["channels", "sizes"])
def forward(
    means: tl.tensor,
    floor: tl.tensor,
    out: tl.tensor,
    channels: tl.tensor,
    sizes: tl.tensor,
    STEP: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    for start in range(0, channels, STEP):
        j = start + tl.arange(0, STEP)
        real, imag, no_lag, scale = _normalised(means, floor, row, j, channels)
        lag = tl.where(no_lag, 0.0, imag)
        if sizes != 0:
            real, lag = tl.sqrt(real * real + imag * imag), tl.abs(lag)
            real, lag = tl.where(real > 1, 1.0, real), tl.where(lag > 1, 1.0, lag)
        is_diagonal, unless_nan = j == row % channels, 0 * scale
        real = tl.where(is_diagonal, 1 + unless_nan, real)
        lag = tl.where(is_diagonal, unless_nan, lag)
        store_points(out, row * channels + j, real, lag, j < channels)


@triton.jit
def _of_parts(
    grad: tl.tensor,
    places: tl.tensor,
    mask: tl.tensor,
    real: tl.tensor,
    imag: tl.tensor,
    no_lag: tl.tensor,
    sizes: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The gradient by the normalised real and imaginary parts of these entries."""
    of_real, of_imag = load_points(grad, places, mask)
    of_imag = tl.where(no_lag, 0.0, of_imag)
    if sizes != 0:
        along = of_real * _inverse_root(real * real + imag * imag)
        of_real, of_imag = along * real, along * imag + of_imag * sign_of(imag)
    return of_real, of_imag


@triton.jit(do_not_specialize=["channels", "sizes"])
def backward(
    means: tl.tensor,
    floor: tl.tensor,
    grad: tl.tensor,
    out: tl.tensor,
    channels: tl.tensor,
    sizes: tl.tensor,
    STEP: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    first, i = row // channels * channels, row % channels
    imag_row = (2 * first + i) * channels
    real_row = (2 * first + channels + i) * channels
    pulls = tl.zeros((STEP,), means.dtype.element_ty)
    for start in range(0, channels, STEP):
        j = start + tl.arange(0, STEP)
        others = (j < channels) & (j != i)
        real, imag, no_lag, scale = _normalised(means, floor, row, j, channels)
        of_real, of_imag = _of_parts(grad, row * channels + j, others, real, imag, no_lag, sizes)
        tl.store(out + imag_row + j, of_imag * scale, j < channels)
        tl.store(out + real_row + j, of_real * scale, others)
        pulls += of_real * real + of_imag * imag
        # The channel's power lowers its column too, which holds the conjugates.
        column = (first + j) * channels + i
        of_real, of_imag = _of_parts(grad, column, others, real, -imag, no_lag, sizes)
        pulls += of_real * real - of_imag * imag
    inverse = _inverse_root(tl.load(means + real_row + i))
    tl.store(out + real_row + i, -tl.sum(pulls) * inverse * inverse / 2)


def correlations(means: Tensor, floor: Tensor, sizes: bool) -> Tensor:
    channels = floor.shape[1]
    out = means.new_empty(*floor.shape, channels, 2)
    arguments = means, floor, out, channels, int(sizes)
    launch(forward, (floor.numel(),), *arguments, STEP=COLUMNS, num_warps=1)
    return out


def correlation_gradient(means: Tensor, floor: Tensor, grad: Tensor, sizes: bool) -> Tensor:
    out = means.new_empty(means.shape)
    arguments = means, floor, grad, out, floor.shape[1], int(sizes)
    launch(backward, (floor.numel(),), *arguments, STEP=COLUMNS, num_warps=1)
    return out
