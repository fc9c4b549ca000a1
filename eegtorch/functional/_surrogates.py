"""Signals that keep each channel's spectrum and lose all coupling between channels."""

import torch
from torch import Tensor

from eegtorch._checks import check_choice
from eegtorch.functional._checks import real_signal
from eegtorch.functional._fft import rfft

SURROGATES = ("shift", "phase")


def surrogate(
    x: Tensor, *, generator: torch.Generator | None = None, method: str = "phase"
) -> Tensor:
    """``x`` with its channels made independent of each other.

    ``"shift"`` rotates each channel in time by a random amount. It keeps bursts, so tests against
    it hold their level on real EEG. ``"phase"`` gives every frequency of every channel a random
    phase (Theiler et al. 1992), which suits only stationary, Gaussian signals.

    >>> x = torch.randn(19, 640)
    >>> torch.allclose(surrogate(x, method="shift").std(-1), x.std(-1))
    True
    """
    check_choice("surrogate method", method, SURROGATES)
    x = real_signal(x)
    n, origin = x.shape[-1], x.device if generator is None else generator.device
    if method == "shift":
        # Small shifts must stay among them, or the real alignment would stand out by chance.
        shifts = torch.randint(n, (*x.shape[:-1], 1), generator=generator, device=origin).to(
            x.device
        )
        return x.gather(-1, (torch.arange(n, device=x.device) + shifts) % n)
    # Taking the offset out keeps a flat channel exactly flat.
    offset = x[..., :1].detach()
    spectrum = rfft(x - offset)
    turns = torch.rand(spectrum.shape, generator=generator, dtype=x.dtype, device=origin)
    # The mean and the Nyquist bin are real, and stay as they are.
    turns[..., 0] = 0
    turns[..., (n + 1) // 2 :] = 0
    turns = turns.to(x.device)
    rotation = torch.polar(torch.ones_like(turns), 2 * torch.pi * turns)
    return torch.fft.irfft(spectrum * rotation, n) + offset
