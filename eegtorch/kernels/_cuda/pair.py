"""Triton kernels for the means over time of functions of z_i conj(z_j), and their gradient.

Time runs along the lanes, so loads coalesce. No kernel uses atomics, and the tuned tile does not
change the order of a sum, so results are repeatable.
"""

import triton
import triton.language as tl

from eegtorch.kernels import _terms

LAG = tl.constexpr(_terms.LAG)
SIGN = tl.constexpr(_terms.SIGN)
SOFT_SIGN = tl.constexpr(_terms.SOFT_SIGN)
SQUARE = tl.constexpr(_terms.SQUARE)

WARP = 32
# With one warp, each thread holds a whole tile of pairs, and the time loop exchanges nothing.
_SUM_TILES = [triton.Config({"TILE": tile, "STEP": WARP}, num_warps=1) for tile in (2, 4, 8)]
_PULL_TILES = [
    triton.Config({"TILE": tile, "STEP": WARP * warps}, num_warps=warps)
    for tile, warps in ((4, 2), (8, 4), (16, 4))
]
_TUNED_BY = ["channels", "size_class", "TERM"]
# One binary serves all sizes, so it is the one that was checked. Told that times is a multiple of
# 16, Triton would also widen the loads, and then change their layout in every step of the loop.
_SIZES = ["channels", "times", "size_class"]


@triton.jit
def load_points(z: tl.tensor, samples: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The real and imaginary parts at these sample indices, or zeros outside ``mask``."""
    return tl.load(z + 2 * samples, mask, 0.0), tl.load(z + 2 * samples + 1, mask, 0.0)


@triton.jit
def store_points(
    out: tl.tensor, samples: tl.tensor, real: tl.tensor, imag: tl.tensor, mask: tl.tensor
) -> None:
    tl.store(out + 2 * samples, real, mask)
    tl.store(out + 2 * samples + 1, imag, mask)


@triton.jit
def sign_of(lag: tl.tensor) -> tl.tensor:
    return (lag > 0).to(lag.dtype) - (lag < 0).to(lag.dtype)


@triton.jit
def _scaled_rows(
    z: tl.tensor,
    rows: tl.tensor,
    live: tl.tensor,
    gains: tl.tensor,
    start: tl.tensor,
    times: tl.tensor,
    STEP: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """STEP samples of ``rows``, which has three axes: any added later cost a change of layout.

    Both parts come in one contiguous load, from which Triton lays time along the lanes.
    """
    places = 2 * start + tl.arange(0, 2 * STEP)[None, None, :]
    both = tl.load(z + 2 * rows * times + places, live & (places < 2 * times), 0.0) * gains
    return tl.split(tl.reshape(both, (rows.shape[0], rows.shape[1], STEP, 2)))


@triton.autotune(_SUM_TILES, _TUNED_BY)
@triton.jit(do_not_specialize=[*_SIZES, "span"])
def pair_sums(
    z: tl.tensor,
    gain: tl.tensor,
    soft: tl.tensor,
    out: tl.tensor,
    channels: tl.tensor,
    times: tl.tensor,
    span: tl.tensor,
    size_class: tl.tensor,
    TERM: tl.constexpr,
    TILE: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """A program sums one tile of the upper triangle over ``span`` samples of one window.

    ``out`` is (batch, spans, 2, channels, channels).
    """
    tiles, program = tl.cdiv(channels, TILE), tl.program_id(0).to(tl.int64)
    window, tile_i, tile_j = program // (tiles * tiles), program // tiles % tiles, program % tiles
    if tile_i <= tile_j:
        i, j = tile_i * TILE + tl.arange(0, TILE), tile_j * TILE + tl.arange(0, TILE)
        first, softness = window * channels, tl.load(soft)
        gain_i = tl.load(gain + first + i, i < channels, 0.0)
        of_i, of_j = i[:, None, None], j[None, :, None]
        scale_i = tl.load(gain + first + of_i, of_i < channels, 0.0)
        scale_j = tl.load(gain + first + of_j, of_j < channels, 0.0)
        # Each lane keeps its own sums, so lanes exchange values only once, at the end.
        terms = tl.zeros((TILE, TILE, STEP), z.dtype.element_ty)
        sizes = tl.zeros((TILE, TILE, STEP), z.dtype.element_ty)
        start = tl.program_id(1) * span
        for offset in range(0, span, STEP):
            t = start + offset
            real_i, imag_i = _scaled_rows(z, first + of_i, of_i < channels, scale_i, t, times, STEP)
            real_j, imag_j = _scaled_rows(z, first + of_j, of_j < channels, scale_j, t, times, STEP)
            lag = imag_i * real_j - real_i * imag_j
            sizes += tl.abs(lag)
            if TERM == LAG:
                terms += lag
            elif TERM == SIGN:
                terms += sign_of(lag)
            elif TERM == SOFT_SIGN:
                terms += lag / (softness + tl.abs(lag))
            else:
                terms += lag * lag
        row, column = i[:, None], j[None, :]
        # A fused multiply-add leaves a channel a rounding error of lag against itself.
        diagonal = 0 * gain_i[:, None]
        term = tl.where(row == column, diagonal, tl.sum(terms, 2))
        size = tl.where(row == column, diagonal, tl.sum(sizes, 2))
        plane = tl.cast(channels, tl.int64) * channels
        target = out + (window * tl.num_programs(1) + tl.program_id(1)) * 2 * plane
        upper, lower = (row <= column) & (column < channels), (row < column) & (column < channels)
        tl.store(target + row * channels + column, term, upper)
        tl.store(target + column * channels + row, term if TERM == SQUARE else -term, lower)
        tl.store(target + plane + row * channels + column, size, upper)
        tl.store(target + plane + column * channels + row, size, lower)


@triton.autotune(_PULL_TILES, _TUNED_BY)
@triton.jit(do_not_specialize=_SIZES)
def pair_pulls(
    z: tl.tensor,
    gain: tl.tensor,
    soft: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    channels: tl.tensor,
    times: tl.tensor,
    size_class: tl.tensor,
    TERM: tl.constexpr,
    TILE: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """A program holds the gradient of TILE channels by STEP samples and visits each partner."""
    tiles, steps = tl.cdiv(channels, TILE), tl.cdiv(times, STEP)
    program = tl.program_id(0).to(tl.int64)
    window = program // (tiles * steps)
    i = program % tiles * TILE + tl.arange(0, TILE)
    t = program // tiles % steps * STEP + tl.arange(0, STEP)
    first, softness, live = window * channels, tl.load(soft), i < channels
    gain_i = tl.load(gain + first + i, live, 0.0)
    rows = (first + i)[:, None]
    samples, mask = rows * times + t[None, :], live[:, None] & (t < times)[None, :]
    real_i, imag_i = load_points(z, samples, mask)
    real_i, imag_i = real_i * gain_i[:, None], imag_i * gain_i[:, None]
    term_rows = weights + (2 * first + i) * channels
    size_rows = weights + (2 * first + channels + i) * channels
    pull_real, pull_imag = tl.zeros_like(real_i), tl.zeros_like(real_i)
    for j in range(channels):
        gain_j = tl.load(gain + first + j)
        real_j, imag_j = load_points(z, (first + j) * times + t[None, :], t[None, :] < times)
        real_j, imag_j = real_j * gain_j, imag_j * gain_j
        of_term = tl.load(term_rows + j, live, 0.0)[:, None]
        lag = imag_i * real_j - real_i * imag_j
        slope = tl.load(size_rows + j, live, 0.0)[:, None] * sign_of(lag)
        if TERM == LAG:
            slope += of_term
        elif TERM == SOFT_SIGN:
            slope += of_term * softness / ((softness + tl.abs(lag)) * (softness + tl.abs(lag)))
        elif TERM == SQUARE:
            slope += of_term * 2 * lag
        pull_real -= slope * imag_j
        pull_imag += slope * real_j
    store_points(out, samples, pull_real * gain_i[:, None], pull_imag * gain_i[:, None], mask)
