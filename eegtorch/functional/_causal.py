"""The causal Butterworth band-pass, which carries its state from chunk to chunk."""

import functools
import math
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import pad

from eegtorch._errors import InputError
from eegtorch._wide import back_on, to_wide_device
from eegtorch.functional._bands import Band, Bands, resolve_bands
from eegtorch.functional._checks import real_signal
from eegtorch.kernels import constant, recursive_filter

Section = tuple[float, ...]  # b0, b1, b2, 1, a1, a2
Design = tuple[tuple[Section, ...], ...]
_PASS_ALL = (1.0, 0.0, 0.0, 1.0, 0.0, 0.0)


@functools.lru_cache(maxsize=256)
def _sections(fmin: float, fmax: float, sfreq: float, order: int) -> tuple[Section, ...]:
    from scipy.signal import butter

    kinds = {"highpass": fmin > 0, "lowpass": fmax < sfreq / 2}
    if all(kinds.values()):
        rows = butter(order, [fmin, fmax], "bandpass", fs=sfreq, output="sos").tolist()
    elif kinds["highpass"]:
        rows = butter(order, fmin, "highpass", fs=sfreq, output="sos").tolist()
    else:
        rows = butter(order, fmax, fs=sfreq, output="sos").tolist() if kinds["lowpass"] else []
    return (*map(tuple, rows), *[_PASS_ALL] * (order - len(rows)))


def design_butterworth(bands: tuple[Band, ...], sfreq: float, order: int) -> Design:
    """``order`` second-order sections a band, as Python floats that no cast can round."""
    if not isinstance(order, Integral) or order < 1:
        raise InputError(f"The filter's order must be a whole number from 1 up, not {order!r}.")
    return tuple(_sections(band.fmin, band.fmax, sfreq, int(order)) for band in bands)


def run_sections(x: Tensor, design: Design, state: Tensor | None) -> tuple[Tensor, Tensor]:
    x = real_signal(x, samples=0)
    device, x = x.device, to_wide_device(x)
    *batch, channels, times = x.shape
    bands, order = len(design), len(design[0])
    shape = (*batch, bands, channels, order, 2)
    if state is None:
        state = x.new_zeros(shape, dtype=torch.float64)
    if state.shape != shape:
        raise InputError(
            f"The state has the shape {tuple(state.shape)}, but this input needs {shape}; "
            "pass the state that the last chunk returned, or None to start afresh."
        )
    # Poles close to 1, as for 0.5 Hz at 1000 Hz, need float64.
    sections = constant(design, torch.float64, x.device)
    rows = math.prod(batch) * channels
    signal = x.double().reshape(rows, 1, times)
    carried = state.transpose(-4, -3).reshape(rows, bands, order, 2)
    states = []
    for section, memory in zip(sections.unbind(1), carried.unbind(2), strict=True):
        b0, b1, b2, _, a1, a2 = section[..., None].unbind(1)
        # The state is what earlier samples still add to the next two outputs.
        padded = pad(signal, (2, 2))
        drive = b0 * padded[..., 2:] + b1 * padded[..., 1:-1] + b2 * padded[..., :-2]
        drive = drive + pad(memory, (0, times))
        signal = recursive_filter(drive[..., :times], section[:, 3:])
        before, last = pad(signal[..., -2:], (2, 0))[..., -2:].split(1, -1)
        states.append(drive[..., times:] - torch.cat([a1 * last + a2 * before, a2 * last], -1))
    state = torch.stack(states, 2).reshape(*batch, channels, bands, order, 2).transpose(-4, -3)
    filtered = back_on(device, signal.to(x.dtype))
    return filtered.reshape(*batch, channels, bands, times).transpose(-3, -2), state


def butterworth(
    x: Tensor, sfreq: float, bands: Bands, *, order: int = 4, state: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """A causal Butterworth band-pass that carries its state from chunk to chunk.

    However the signal is cut into chunks, the result is that of :func:`scipy.signal.sosfilt`.
    A band from 0 Hz is a low-pass and one up to Nyquist a high-pass. It needs torchaudio.

    Parameters
    ----------
    x, sfreq, bands
        As in :func:`analytic`.
    order : int
        As in :func:`scipy.signal.butter`: a band-pass has twice as many poles.
    state : Tensor, optional
        What the last chunk returned. None starts from rest.

    Returns
    -------
    filtered : Tensor
        Real ``(..., bands, channels, times)``, in the unit of ``x``.
    state : Tensor
        Float64 ``(..., bands, channels, order, 2)``, for the next chunk. It is on the CPU if the
        device of ``x`` has no float64.

    Notes
    -----
    The filter delays the signal, the more the narrower the band. From rest, an offset is a step and
    rings, so discard the first stretch.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import functional as F
    >>> x = torch.randn(19, 640)
    >>> first, state = F.butterworth(x[:, :100], 160, "alpha")
    >>> second, state = F.butterworth(x[:, 100:], 160, "alpha", state=state)
    >>> torch.allclose(torch.cat([first, second], -1), F.butterworth(x, 160, "alpha")[0])
    True
    """
    return run_sections(x, design_butterworth(resolve_bands(bands, sfreq), sfreq, order), state)
