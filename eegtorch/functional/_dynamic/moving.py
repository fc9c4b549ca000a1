"""Pairwise measures over windows that move along the signal, from float64 prefix sums."""

from collections.abc import Callable, Sequence
from numbers import Integral

import torch
from torch import Tensor

from eegtorch import kernels
from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device, wide_device
from eegtorch.functional._checks import analytic_rows, ratio, rounding_level
from eegtorch.functional._pairs import magnitude
from eegtorch.kernels import LOST_SHARE, constant, items_at_once, prefix_sums

Pairs = Sequence[Sequence[int]] | Tensor | None
# (unit-RMS rows, pairs, the slice of the batch) -> each window's first sample and its stop
Bounds = Callable[[Tensor, Tensor, slice], tuple[Tensor, Tensor]]

MOVING_MEASURES = ("im_cpcc", "abs_cpcc", "cpcc", "plv", "pli", "soft_pli", "wpli")
_PHASE_ONLY = ("plv", "soft_pli")
_SOFTNESS = 0.1
_CHUNK_ELEMENTS = 2**17


def check_samples(name: str, value: object, least: int, times: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, torch.SymInt, Integral)):
        raise InputError(f"{name} must be a whole number of samples, not {value!r}.")
    if value < least:
        raise InputError(f"{name} must be at least {least} samples, not {value}.")
    if times is not None and value > times:  # type: ignore[operator]
        raise InputError(f"{name} is {value} samples, but the signal has only {times}; lower it.")


def pair_indices(pairs: Pairs, channels: int, device: torch.device | None = None) -> Tensor:
    """``(pairs, 2)``. By default all with i < j, in the order (0, 1), (0, 2), ... (1, 2), ..."""
    if pairs is None:
        if channels < 2:
            raise InputError("Connectivity needs at least 2 channels, but there is 1.")
        return torch.triu_indices(channels, channels, 1, device=device).T.contiguous()
    return constant(tuple(checked_pairs(pairs, channels)), torch.int64, device)


def checked_pairs(pairs: Sequence[Sequence[int]] | Tensor, channels: int) -> list[tuple[int, int]]:
    listed = pairs.tolist() if hasattr(pairs, "tolist") else list(pairs)
    for pair in listed or [()]:
        indices = hasattr(pair, "__len__") and all(isinstance(k, (int, Integral)) for k in pair)
        if not (indices and len(pair) == 2 and all(-channels <= k < channels for k in pair)):
            raise InputError(
                f"pairs must list pairs of channel indices below {channels}, such as [(0, 1)], "
                f"but it holds {pair!r}."
            )
    return [(int(a) % channels, int(b) % channels) for a, b in listed]


def centred_starts(width: int | Tensor, times: int, hop: int, device: torch.device) -> Tensor:
    """Where the windows around every ``hop``-th sample start, moved inward at the ends."""
    centres = torch.arange(0, times, hop, device=device)
    return (centres - width // 2).clamp(max=times - width).clamp(min=0)


def _between(sums: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    return sums.gather(-1, stop) - sums.gather(-1, start)


def _norm(powers: Tensor, pairs: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    """sqrt(sum |z_i|^2 sum |z_j|^2), and 0 where a channel is silent."""
    product = powers.new_ones(())
    for channel in pairs.unbind(1):
        sums = powers.index_select(1, channel)
        so_far = sums.gather(-1, stop)
        power = so_far - sums.gather(-1, start)
        product = product * power.masked_fill(power <= LOST_SHARE * so_far, 0)
    silent = product == 0
    return product.masked_fill(silent, 1).sqrt().masked_fill(silent, 0)


def _values(
    planes: Tensor, powers: Tensor, pairs: Tensor, bounds: list[Tensor], measure: str, level: float
) -> Tensor:
    """``planes`` is (2, batch, channels, times); ``powers`` are its channels' prefix sums."""
    (a, b), (c, d) = (planes.index_select(2, channel).unbind() for channel in pairs.unbind(1))
    lag, (start, stop) = b * c - a * d, bounds

    def total(terms: Tensor) -> Tensor:
        return _between(prefix_sums(terms), start, stop)

    if measure == "plv":
        return magnitude(total(a * c + b * d) / (stop - start), total(lag) / (stop - start))
    norm = _norm(powers, pairs, start, stop)
    if measure.endswith("cpcc"):
        real, imag = ratio(total(a * c + b * d), norm), ratio(total(lag), norm)
        if measure == "abs_cpcc":
            return magnitude(real, imag)
        imag = imag.masked_fill(torch.maximum(1 - real.abs(), imag.abs()) <= level, 0)
        return torch.stack([real, imag], -1) if measure == "cpcc" else imag.abs().clamp(max=1)
    size = total(lag.abs())
    lagless = (size <= level * norm) | (norm == 0)
    if measure == "wpli":
        value = total(lag) / size.masked_fill(lagless, 1)
    else:
        sign = lag.sign() if measure == "pli" else (1 + _SOFTNESS) * lag / (_SOFTNESS + lag.abs())
        # The sign of NaN is 0, so only `size` carries a NaN sample to the result.
        value = total(sign) / (stop - start) + 0 * size.detach()
    return value.abs().clamp(max=1).masked_fill(lagless, 0)


def over_windows(z: Tensor, measure: str, pairs: Pairs, bounds: Bounds) -> tuple[Tensor, Tensor]:
    """A measure over the windows that ``bounds`` picks, and their widths: (..., pairs, steps).

    It goes through the batch and the pairs in pieces, so that the float64 sums stay small.
    ``bounds`` works on the ``wide_device``.
    """
    rows = to_wide_device(analytic_rows(z))
    _, channels, times, _ = rows.shape
    index, level = pair_indices(pairs, channels, rows.device), rounding_level(rows)
    gain = kernels.channel_gain(rows)
    if measure in _PHASE_ONLY:
        scaled = kernels.phasors(rows, gain).double()
    else:
        scaled = rows.double() * gain.double()[..., None, None]
    # A compiler fuses the steps itself, and would have to unroll every piece.
    at_once = (
        2**62
        if torch.compiler.is_compiling()
        else items_at_once(rows, 2 * times, 2 * _CHUNK_ELEMENTS)
    )
    items, values, widths = max(1, at_once // len(index)), [], []
    for k, part in enumerate(scaled.split(items)):
        planes = part.movedim(-1, 0).contiguous()
        powers, pieces = prefix_sums(planes.square().sum(0)), []
        for some in index.split(at_once):
            window_ends = bounds(part.detach(), some, slice(k * items, (k + 1) * items))
            ends = [end.expand(part.shape[0], len(some), -1) for end in window_ends]
            value = _values(planes, powers, some, ends, measure, level)
            pieces.append((value.to(rows.dtype), (ends[1] - ends[0]).int()))
        values.append(torch.cat([value for value, _ in pieces], 1))
        widths.append(torch.cat([width for _, width in pieces], 1))
    value, width = torch.cat(values), torch.cat(widths)
    value = torch.view_as_complex(value) if measure == "cpcc" else value
    shape = *z.shape[:-2], *width.shape[1:]
    return back_on(z.device, value.reshape(shape)), back_on(z.device, width.reshape(shape))


def sliding(
    z: Tensor, *, window: int, measure: str = "im_cpcc", hop: int = 1, pairs: Pairs = None
) -> Tensor:
    """A measure as a time course, in a window of a fixed width.

    Step k is centred on sample ``k * hop``. At the signal's ends the window moves inward and keeps
    its width. The cost does not depend on that width.

    Parameters
    ----------
    z : Tensor
        As in :func:`cpcc`.
    window : int
        The width in samples, from 2 to the signal's length.
    measure : {"im_cpcc", "abs_cpcc", "cpcc", "plv", "pli", "soft_pli", "wpli"}
        The function of that name, with its defaults.
    hop : int
        The samples from one step to the next.
    pairs : sequence or Tensor, optional
        ``(pairs, 2)`` channel indices. By default all with i < j, in the order (0, 1), (0, 2), ...
        (1, 2), ...

    Returns
    -------
    Tensor
        ``(..., pairs, ceil(times / hop))``; complex for ``"cpcc"``.

    Notes
    -----
    A short window holds few independent cycles, so unrelated channels score well above 0 in it. A
    window looks ahead, so a change can show before its cause. One NaN sample makes the whole course
    of its channel's pairs NaN.

    Examples
    --------
    A lag that ends at sample 100:

    >>> import torch
    >>> from eegtorch import functional as F
    >>> wave = torch.exp(0.3j * torch.arange(200))
    >>> turned = torch.cat([1j * wave[:100], wave[100:]])
    >>> F.sliding(torch.stack([wave, turned]), window=20, hop=50).round(decimals=3)
    tensor([[1.0000, 1.0000, 0.5000, 0.0000]])
    """
    check_choice("sliding measure", measure, MOVING_MEASURES)
    times = analytic_rows(z).shape[2]
    check_samples("window", window, 2, times)
    check_samples("hop", hop, 1)
    starts = centred_starts(window, times, hop, wide_device(z.device))
    return over_windows(z, measure, pairs, lambda *_: (starts, starts + window))[0]
