"""Triton kernels that work on one channel at a time: its gain, and its unit phasors."""

import triton
import triton.language as tl

from eegtorch.kernels._cuda.pair import load_points, store_points


@triton.jit(do_not_specialize=["times"])
def gains(
    z: tl.tensor,
    out: tl.tensor,
    times: tl.tensor,
    FLAT_SHARE: tl.constexpr,
    TINY: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    channel = tl.program_id(0).to(tl.int64)
    first, zeros = channel * times, tl.zeros((STEP,), z.dtype.element_ty)
    sizes = zeros
    for start in range(0, times, STEP):
        t = start + tl.arange(0, STEP)
        real, imag = load_points(z, first + t, t < times)
        sizes += tl.abs(real) + tl.abs(imag)
    # Scaled to a mean size of 1, the squares neither underflow nor overflow.
    size = tl.sum(sizes) / times
    scale = 1 / tl.where(size < TINY, 1.0, size)
    real0, imag0 = tl.load(z + 2 * first) * scale, tl.load(z + 2 * first + 1) * scale
    powers, changes = zeros, zeros
    for start in range(0, times, STEP):
        t = start + tl.arange(0, STEP)
        real, imag = load_points(z, first + t, t < times)
        real, imag = real * scale, imag * scale
        powers += real * real + imag * imag
        change = (real - real0) * (real - real0) + (imag - imag0) * (imag - imag0)
        changes += tl.where(t < times, change, 0.0)
    power = tl.sum(powers)
    flat = tl.sum(changes) <= FLAT_SHARE * power
    tl.store(
        out + channel, tl.where(flat, 0.0, scale / tl.sqrt(tl.where(flat, 1.0, power / times)))
    )


@triton.jit(do_not_specialize=["times"])
def phasors(
    z: tl.tensor,
    gain: tl.tensor,
    grad: tl.tensor,
    out: tl.tensor,
    times: tl.tensor,
    BACKWARD: tl.constexpr,
    TINY: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """Unit phasors, or if ``BACKWARD`` the gradient that reaches ``z`` through them."""
    steps, program = tl.cdiv(times, STEP), tl.program_id(0).to(tl.int64)
    channel, t = program // steps, program % steps * STEP + tl.arange(0, STEP)
    samples, scale = channel * times + t, tl.load(gain + channel)
    real, imag = load_points(z, samples, t < times)
    real, imag = real * scale, imag * scale
    power = real * real + imag * imag
    inverse = tl.where(power < TINY, 0.0, 1 / tl.sqrt(tl.where(power < TINY, 1.0, power)))
    real, imag = real * inverse, imag * inverse
    if BACKWARD:
        grad_real, grad_imag = load_points(grad, samples, t < times)
        turn = (real * grad_imag - imag * grad_real) * inverse * scale
        real, imag = -imag * turn, real * turn
    store_points(out, samples, real, imag, t < times)
