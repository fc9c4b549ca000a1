"""Tapered, half-overlapping segments and their spectra, as SciPy's Welch functions define them."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling

from eegtorch._checks import check_choice
from eegtorch._errors import InputError
from eegtorch.functional._bands import Band, band_bins
from eegtorch.functional._fft import fused_bins, low_spectrum
from eegtorch.kernels import constant, transformed

Window = str | Sequence[Any] | np.ndarray | Tensor
Detrend = str | bool | None
_SEGMENT_SECONDS = 2.0
_ALL = slice(None)


def _as_given(window: Window) -> Tensor | str | tuple[Any, ...]:
    """Weights as a tensor, or what SciPy knows a window by."""
    if isinstance(window, (str, Tensor)):
        return window
    if isinstance(window, Sequence) and any(isinstance(item, str) for item in window[:1]):
        return tuple(window)
    if isinstance(window, (Sequence, np.ndarray)):
        return torch.tensor(np.array(window, float), device="cpu")
    raise InputError(f"window must be a SciPy window such as 'hamming' or weights, not {window!r}.")


def segment_length(x: Tensor, sfreq: float, n_per_seg: int | None, window: Window) -> int:
    """``n_per_seg``, the length of a given window, or else 2 s (at most the whole signal)."""
    times, window = x.shape[-1], _as_given(window)
    if n_per_seg is None:
        default = min(round(_SEGMENT_SECONDS * sfreq), times)
        n_per_seg = window.shape[-1] if isinstance(window, Tensor) else default
    if n_per_seg != int(n_per_seg) or not 2 <= n_per_seg <= times:
        raise InputError(
            f"n_per_seg must be a whole number from 2 to the signal's {times} samples, "
            f"not {n_per_seg}."
        )
    return int(n_per_seg)


def _scipy_window(window: str | tuple[Any, ...], n: int) -> tuple[float, ...]:
    from scipy.signal import get_window

    try:
        return tuple(get_window(window, n).tolist())
    except ValueError as error:
        raise InputError(f"{window!r} is not a SciPy window such as 'hamming': {error}") from None


@torch.library.custom_op("eegtorch::scipy_window", mutates_args=())
def _traceable_window(literal: str, n: int) -> Tensor:
    """As an op, because torch.compile cannot trace SciPy."""
    return torch.tensor(
        _scipy_window(ast.literal_eval(literal), n), dtype=torch.float64, device="cpu"
    )


_traceable_window.register_fake(lambda _, n: torch.empty(n, dtype=torch.float64, device="cpu"))


def taper(window: Window, n: int, like: Tensor) -> Tensor:
    window = _as_given(window)
    if isinstance(window, Tensor):
        if window.shape != (n,):
            raise InputError(f"window has the shape {tuple(window.shape)}, but n_per_seg is {n}.")
        is_traced = window.requires_grad or is_compiling() or transformed()
        if window.is_cpu and type(window) is Tensor and not (like.is_cpu or is_traced):
            return constant(tuple(window.tolist()), like.dtype, like.device)
        return window.to(like)
    if window == "hamming":
        return torch.hamming_window(n, dtype=like.dtype, device=like.device)
    if window == "hann":
        return torch.hann_window(n, dtype=like.dtype, device=like.device)
    if window == "boxcar":
        return like.new_ones(n)
    if torch.compiler.is_dynamo_compiling():
        return _traceable_window(repr(window), n).to(like)
    return constant(_scipy_window(window, n), like.dtype, like.device)


def segment_spectra(x: Tensor, weights: Tensor, detrend: Detrend, bins: slice = _ALL) -> Tensor:
    """Complex ``(..., channels, segments, bins)`` of segments multiplied by ``weights``."""
    n = weights.shape[0]
    if detrend:
        check_choice("detrend", detrend, ["constant", "linear"])
    stop = bins.stop or n // 2 + 1
    fused = fused_bins(x, weights, str(detrend or "none"), stop)
    if fused is not None:
        return fused[..., bins]

    def tapered(rows: Tensor) -> Tensor:
        segments = rows.unfold(-1, n, n - n // 2)
        if not detrend:
            return segments * weights
        # The first sample goes first, so that a flat segment becomes exactly zero.
        segments = segments - segments[..., :1].detach()
        segments.sub_(segments.mean(-1, keepdim=True))
        if detrend == "linear":
            time = torch.arange(n, dtype=x.dtype, device=x.device) - (n - 1) / 2
            slope = (segments * time).sum(-1, keepdim=True) / time.square().sum()
            segments = segments - slope * time
        return segments.mul_(weights)

    return low_spectrum(x, tapered, stop)[..., bins]


def bin_overlap(edges: Tensor, sfreq: float, n: int) -> Tensor:
    """(bands, bins): the share of each bin's interval [f, f + step) inside learnable bands."""
    low, high = (edges * (n / sfreq))[:, None].unbind(-1)
    bins = torch.arange(n // 2 + 1, dtype=edges.dtype, device=edges.device)
    return (torch.minimum(high, bins + 1) - torch.maximum(low, bins)).clamp(min=0)


def weighted_bins(
    bands: tuple[Band, ...], sfreq: float, n: int, edges: Tensor | None, like: Tensor
) -> list[tuple[slice, Tensor]]:
    """Each band's bins and their weights, which are 1 unless the ``edges`` are learnable."""
    spans = [band_bins(band, sfreq, n) for band in bands]
    if edges is None:
        return [(span, like.new_ones(span.stop - span.start)) for span in spans]
    return [(slice(0, n // 2 + 1), row) for row in bin_overlap(edges.to(like.dtype), sfreq, n)]
