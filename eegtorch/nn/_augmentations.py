"""Random changes to ``(..., channels, times)`` windows in training. Evaluation is not random."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from eegtorch._channels import mirror_order
from eegtorch._checks import check_choice, check_count, check_number
from eegtorch._errors import InputError
from eegtorch.functional import real_signal


class ChannelJitter(nn.Module):
    """Mix each window's channels a little, as another head and cap would.

    A random mix of all channels is added to each, with about ``amount`` times their typical size.
    """

    def __init__(self, amount: float = 0.3) -> None:
        super().__init__()
        check_number("The jitter", amount)
        self.amount = amount

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or not self.amount:
            return x
        size, rows = x.shape[-2], x.reshape(-1, *x.shape[-2:])
        mixing = torch.randn(len(rows), size, size, device=x.device, dtype=x.dtype)
        return rows.baddbmm(mixing, rows, alpha=self.amount / math.sqrt(size)).reshape(x.shape)


class _Drop(nn.Module):
    def __init__(self, p: float = 0.1) -> None:
        super().__init__()
        check_number("The share to drop", p, 0, 0.99)
        self.p = p

    def _kept(self, x: Tensor, *shape: int) -> Tensor:
        return torch.rand(*x.shape[:-2], *shape, device=x.device) >= self.p


class DropChannels(_Drop):
    """Set each channel of each window to zero with probability ``p``, as a dead electrode is."""

    def forward(self, x: Tensor) -> Tensor:
        return x * self._kept(x, x.shape[-2], 1) if self.training and self.p else x


class DropBins(_Drop):
    """Remove each frequency bin with probability ``p``, alike in all channels of a window.

    The other bins are raised, so that the expected power stays the same.
    """

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or not self.p:
            return x
        spectrum = torch.fft.rfft(real_signal(x))
        gains = self._kept(x, 1, spectrum.shape[-1]) / math.sqrt(1 - self.p)
        return torch.fft.irfft(spectrum * gains, x.shape[-1]).to(x.dtype)


class TimeCrop(nn.Module):
    """Cut ``n_times`` samples from each window: anywhere in training, else from the middle."""

    def __init__(self, n_times: int) -> None:
        super().__init__()
        check_count("n_times", n_times, 1)
        self.n_times = n_times

    def forward(self, x: Tensor) -> Tensor:
        spare = x.shape[-1] - self.n_times
        if spare < 0:
            raise InputError(f"Windows of {x.shape[-1]} samples have no crop of {self.n_times}.")
        if not self.training:
            return x.narrow(-1, spare // 2, self.n_times)
        starts = torch.randint(spare + 1, (*x.shape[:-2], 1, 1), device=x.device)
        samples = starts + torch.arange(self.n_times, device=x.device)
        return x.gather(-1, samples.expand(*x.shape[:-1], self.n_times))


class Mirror(nn.Module):
    """Swap the hemispheres of a share ``p`` of the windows, and with them the labels.

    It maps windows and class indices to both. ``swaps`` names the ``classes`` that turn into each
    other; the rest stay. With ``together``, a batch is mirrored whole or not at all, as layers that
    normalise by subject need.

    >>> mirror = Mirror(["C3", "Cz", "C4"], ["rest", "left", "right"], {"left": "right"}, p=1)
    >>> x, labels = mirror(torch.arange(3.0).reshape(1, 3, 1), torch.tensor([1]))
    >>> x.flatten().tolist(), labels.tolist()
    ([2.0, 1.0, 0.0], [2])
    """

    channels: Tensor
    classes: Tensor

    def __init__(
        self,
        ch_names: Sequence[str],
        classes: Sequence[str],
        swaps: Mapping[str, str],
        *,
        p: float = 0.5,
        together: bool = False,
    ) -> None:
        super().__init__()
        check_number("p", p, 0, 1)
        if (order := mirror_order(ch_names)) is None:
            raise InputError(
                "Mirroring needs standard channel names, each with its counterpart on the other "
                f"side, not {', '.join(ch_names)}."
            )
        both = {second: first for first, second in swaps.items()} | dict(swaps)
        for name in both:
            check_choice("class", name, classes)
        images = [list(classes).index(both.get(name, name)) for name in classes]
        self.register_buffer("channels", torch.tensor(order), persistent=False)
        self.register_buffer("classes", torch.tensor(images), persistent=False)
        self.p, self.together = p, together

    def forward(self, x: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape[-2] != len(self.channels):
            raise InputError(f"Mirror takes {len(self.channels)} channels, not {x.shape[-2]}.")
        if not self.training:
            return x, labels
        chosen = torch.rand(() if self.together else labels.shape, device=x.device) < self.p
        mirrored = torch.where(chosen[..., None, None], x.index_select(-2, self.channels), x)
        return mirrored, torch.where(chosen, self.classes[labels], labels)
