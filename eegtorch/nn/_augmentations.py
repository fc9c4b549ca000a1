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

    In training, a random mix of all channels is added to each one of ``(..., channels, times)``::

        x + amount / sqrt(channels) * G @ x

    G is a standard normal matrix, drawn anew for each window. In evaluation nothing changes.

    Parameters
    ----------
    amount : float
        The size of what is added, relative to the channels' typical size.

    Notes
    -----
    Mixing adds coupling without a lag, so absCPCC and PLV are distributed differently in training
    than in evaluation.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> x, jitter = torch.randn(8, 19, 640), nn.ChannelJitter(0.3)
    >>> round((jitter(x) - x).std().item(), 1)
    0.3
    >>> torch.equal(jitter.eval()(x), x)
    True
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
        check_number("The fraction to drop", p, 0, 0.99)
        self.p = p

    def _mask(self, x: Tensor, *shape: int) -> Tensor:
        return torch.rand(*x.shape[:-2], *shape, device=x.device) >= self.p


class DropChannels(_Drop):
    """Set random channels to zero, as a dead electrode is.

    In training, each channel of each window of ``(..., channels, times)`` is dropped on its own.
    Unlike in dropout, the others are not scaled up. In evaluation nothing changes.

    Parameters
    ----------
    p : float
        The probability that a channel is dropped, from 0 to 0.99.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> dropped = nn.DropChannels(0.2)(torch.ones(100, 19, 8))
    >>> dropped.unique().tolist(), round(dropped.mean().item(), 1)
    ([0.0, 1.0], 0.8)
    """

    def forward(self, x: Tensor) -> Tensor:
        return x * self._mask(x, x.shape[-2], 1) if self.training and self.p else x


class DropBins(_Drop):
    """Remove random frequency bins, alike in all channels of a window.

    In training, each bin of the FFT of ``(..., channels, times)`` is either set to zero or divided
    by ``sqrt(1 - p)``, so that the expected power stays the same. In evaluation nothing changes.

    Parameters
    ----------
    p : float
        The probability that a bin is removed, from 0 to 0.99.

    Notes
    -----
    Removing bins spreads a short event over the whole window. That suits spectral features better
    than those that depend on when something happens.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> dropped = nn.DropBins(0.3)(torch.randn(32, 4, 640))
    >>> removed = torch.fft.rfft(dropped).abs() < 1e-3
    >>> round(removed.float().mean().item(), 1), round(dropped.var().item(), 1)
    (0.3, 1.0)
    """

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or not self.p:
            return x
        spectrum = torch.fft.rfft(real_signal(x))
        gains = self._mask(x, 1, spectrum.shape[-1]) / math.sqrt(1 - self.p)
        return torch.fft.irfft(spectrum * gains, x.shape[-1]).to(x.dtype)


class TimeCrop(nn.Module):
    """Cut a stretch from each window: anywhere in training, and from the middle in evaluation.

    Maps ``(..., channels, times)`` to ``(..., channels, n_times)``. Each window has a start of its
    own, which its channels share.

    Parameters
    ----------
    n_times : int
        The number of samples to keep, at most ``times``.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> nn.TimeCrop(4).eval()(torch.arange(10.0)[None])
    tensor([[3., 4., 5., 6.]])
    """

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
    """Swap the hemispheres of some windows, and with them the labels.

    It takes ``(..., channels, times)`` windows and their class indices, and returns both. In
    evaluation nothing changes.

    Parameters
    ----------
    ch_names : sequence of str
        Standard channel names. Each off the midline needs its counterpart on the other side.
    classes : sequence of str
        The class names, in the order of their indices.
    swaps : mapping of str to str
        The classes that turn into each other; one direction is enough. The rest stay.
    p : float
        The probability that a window is mirrored.
    together : bool
        Mirror a batch whole or not at all, as :class:`Recentre` and :class:`SubjectNorm` need.

    Notes
    -----
    It teaches the network that the hemispheres are alike. Leave it out where an asymmetry marks a
    class that has no mirror image among the others.

    Examples
    --------
    >>> import torch
    >>> from eegtorch import nn
    >>> mirror = nn.Mirror(["C3", "Cz", "C4"], ["rest", "left", "right"], {"left": "right"}, p=1)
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
        """Mirror a batch.

        Parameters
        ----------
        x : Tensor
            ``(..., channels, times)``, with the channels in the order of ``ch_names``.
        labels : Tensor
            The class index of each window, ``(...)``.

        Returns
        -------
        x, labels : Tensor
            In the same shapes, with the chosen windows mirrored and their classes swapped.
        """
        if x.shape[-2] != len(self.channels):
            raise InputError(f"Mirror takes {len(self.channels)} channels, not {x.shape[-2]}.")
        if not self.training:
            return x, labels
        chosen = torch.rand(() if self.together else labels.shape, device=x.device) < self.p
        mirrored = torch.where(chosen[..., None, None], x.index_select(-2, self.channels), x)
        return mirrored, torch.where(chosen, self.classes[labels], labels)
