"""From the planes of a Hermitian product to CPCC, in one pass on the CPU."""

import numpy as np
from torch import Tensor

from eegtorch.kernels._cpu.compiling import Array, as_array, compiled, launch, scratch, thread_count
from eegtorch.kernels._memory import empty


@compiled
def _inverse_roots(real: Array, inverse: Array) -> None:
    for c in range(len(inverse)):
        inverse[c] = 0 if real[c, c] <= 0 else 1 / np.sqrt(real[c, c])


@compiled
def _row_of_scales(inverse: Array, i: int, scales: Array) -> None:
    """Apart from their use, where the compiler would regroup them and so break the symmetry."""
    row_inverse = inverse[i]
    for j in range(len(scales)):
        scales[j] = row_inverse * inverse[j]


@compiled
def _forward(
    worker: int, workers: int, means: Array, floor: Array, sizes: bool, rows: Array, out: Array
) -> None:
    one, zero = means.dtype.type(1), means.dtype.type(0)
    inverse, scales, channels = rows[worker, 0], rows[worker, 1], floor.shape[1]
    for window in range(len(means) * worker // workers, len(means) * (worker + 1) // workers):
        _inverse_roots(means[window, 1], inverse)
        floors = floor[window]
        for i in range(channels):
            _row_of_scales(inverse, i, scales)
            imags, reals, target = means[window, 0, i], means[window, 1, i], out[window, i]
            own_floor = floors[i]
            for j in range(channels):
                real, imag = reals[j] * scales[j], imags[j] * scales[j]
                lag = zero if abs(imag) - abs(real) + one <= own_floor + floors[j] else imag
                if sizes:
                    real, lag = np.sqrt(real * real + imag * imag), abs(lag)
                    real, lag = one if real > one else real, one if lag > one else lag
                target[2 * j], target[2 * j + 1] = real, lag
            unless_nan = zero * inverse[i]
            target[2 * i], target[2 * i + 1] = one + unless_nan, unless_nan


@compiled
def _backward(
    worker: int,
    workers: int,
    means: Array,
    floor: Array,
    grad: Array,
    sizes: bool,
    rows: Array,
    out: Array,
) -> None:
    one, zero = means.dtype.type(1), means.dtype.type(0)
    inverse, pulls, channels = rows[worker, 0], rows[worker, 1], floor.shape[1]
    for window in range(len(means) * worker // workers, len(means) * (worker + 1) // workers):
        _inverse_roots(means[window, 1], inverse)
        floors = floor[window]
        for i in range(channels):
            pulls[i] = 0
        for i in range(channels):
            imags, reals, given = means[window, 0, i], means[window, 1, i], grad[window, i]
            to_imag, to_real = out[window, 0, i], out[window, 1, i]
            row_inverse, own_floor, of_row = inverse[i], floors[i], zero
            for j in range(channels):
                scale = row_inverse * inverse[j]
                real, imag = reals[j] * scale, imags[j] * scale
                of_real, of_imag = given[2 * j], given[2 * j + 1]
                of_real = zero if i == j else of_real
                if i == j or abs(imag) - abs(real) + one <= own_floor + floors[j]:
                    of_imag = zero
                if sizes:
                    square = real * real + imag * imag
                    along = zero if square <= zero else of_real / np.sqrt(square)
                    of_imag = of_imag if imag > zero else -of_imag if imag < zero else zero
                    of_real, of_imag = along * real, along * imag + of_imag
                pull = of_real * real + of_imag * imag
                of_row += pull
                pulls[j] += pull
                to_real[j], to_imag[j] = of_real * scale, of_imag * scale
            pulls[i] += of_row
        for i in range(channels):
            out[window, 1, i, i] = -pulls[i] * inverse[i] * inverse[i] / 2


def _rows(values: Tensor) -> np.ndarray:
    return as_array(values.contiguous().flatten(-2))


def _launch(kernel: object, means: Tensor, floor: Tensor, *rest: object, out: np.ndarray) -> None:
    workers, planes = thread_count(), as_array(means)
    rows = scratch(workers, 2, floor.shape[1], dtype=planes.dtype)
    launch(kernel, workers, planes, as_array(floor), *rest, rows, out)


def correlations(means: Tensor, floor: Tensor, sizes: bool) -> Tensor:
    out = empty((*floor.shape, floor.shape[1], 2), means.dtype)
    _launch(_forward, means, floor, sizes, out=_rows(out))
    return out


def correlation_gradient(means: Tensor, floor: Tensor, grad: Tensor, sizes: bool) -> Tensor:
    out = empty(means.shape, means.dtype)
    _launch(_backward, means, floor, _rows(grad), sizes, out=as_array(out))
    return out
