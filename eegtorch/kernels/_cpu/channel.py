"""CPU kernels that work on one channel at a time: its gain, and its unit phasors."""

import numpy as np

from eegtorch.kernels._cpu.compiling import Array, compiled


@compiled
def _change(row: Array, scale: float) -> float:
    """The summed squared distance of the scaled samples from the first."""
    change = 0.0
    for t in range(len(row) // 2):
        change += ((row[2 * t] - row[0]) * scale) ** 2 + ((row[2 * t + 1] - row[1]) * scale) ** 2
    return change


@compiled
def _sum_of_squares(row: Array, scale: float, zero: float) -> float:
    total = 0.0
    # Short sums in the signal's own precision vectorise twice as wide, and lose next to nothing.
    for start in range(0, len(row), 2048):
        block, part = row[start : start + 2048], zero
        for t in range(len(block)):
            value = block[t] * scale
            part += value * value
        total += part
    return total


@compiled
def gains(worker: int, workers: int, z: Array, flat_share: float, out: Array) -> None:
    times, kind, tiny = z.shape[1] // 2, z.dtype.type, np.finfo(z.dtype).tiny
    for c in range(len(z) * worker // workers, len(z) * (worker + 1) // workers):
        row, size = z[c], kind(0)
        for t in range(len(row)):
            size += abs(row[t])
        if not tiny * len(row) < size < np.inf:
            out[c] = 0 if size < np.inf else np.nan
            continue
        # Scaled to a mean size of 1, the squares neither underflow nor overflow.
        scale = kind(len(row) / size)
        power = _sum_of_squares(row, scale, kind(0))
        floor = flat_share * power
        varies = ((row[-2] - row[0]) * scale) ** 2 > floor or _change(row, scale) > floor
        out[c] = scale * np.sqrt(times / power) if varies else 0.0


@compiled
def phasors(worker: int, workers: int, z: Array, gain: Array, grad: Array, out: Array) -> None:
    """Unit phasors if ``grad`` is empty, else the gradient that reaches ``z`` through them."""
    one, zero, tiny = z.dtype.type(1), z.dtype.type(0), np.finfo(z.dtype).tiny
    for c in range(len(z) * worker // workers, len(z) * (worker + 1) // workers):
        row, target, scale = z[c], out[c], gain[c]
        if len(grad) == 0:
            for t in range(len(row) // 2):
                real, imag = row[2 * t] * scale, row[2 * t + 1] * scale
                power = real * real + imag * imag
                inverse = zero if power < tiny else one / np.sqrt(power)
                target[2 * t], target[2 * t + 1] = real * inverse, imag * inverse
        else:
            incoming = grad[c]
            for t in range(len(row) // 2):
                real, imag = row[2 * t] * scale, row[2 * t + 1] * scale
                power = real * real + imag * imag
                inverse = zero if power < tiny else one / np.sqrt(power)
                real, imag = real * inverse, imag * inverse
                turn = (real * incoming[2 * t + 1] - imag * incoming[2 * t]) * inverse * scale
                target[2 * t], target[2 * t + 1] = -imag * turn, real * turn
