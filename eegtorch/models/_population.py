"""What a calibrated network knows of its training subjects, for a calibration on poor windows.

A calibration takes the mean of a subject's windows for the mean of the training classes. With few
windows, or other shares of the classes, that shifts all logits, and an offset takes it back:
by the shares if they are known, and towards the uncalibrated network's mean if the windows are few.
"""

from typing import Any

import torch
from torch import Tensor, nn

# How many windows the training subjects count for in a subject's variances.
_PRIOR_FOR_VARIANCE = 3.0
# The same in the mean, if the windows differ so little that they may be of one class.
_PRIOR_IN_DOUBT = 16.0
_FEWEST_FOR_A_SPREAD = 10


def centred_logits(logits: Tensor) -> Tensor:
    """Without the constant that changes no probability."""
    return logits - logits.mean(-1, keepdim=True)


def count_of(windows: Tensor) -> Tensor:
    """As a tensor, so that an exported program takes any number."""
    return torch.ones_like(windows.flatten(1)[:, 0]).sum()


def spread_of(logits: Tensor) -> Tensor:
    """The standard deviation of (windows, classes), over all classes together."""
    deviations = centred_logits(logits - logits.mean(0))
    return (deviations.square().sum() / (count_of(logits) - 1).clamp(min=1)).sqrt()


class Population(nn.Module):
    """All but ``offset`` come from training subjects whom a network had not been fitted on.

    ``class_logits`` has each class's mean logits in a row. ``spreads`` are the low end and the
    median of the subjects' :func:`spread_of`. In a subject's mean the training subjects count for
    ``prior_windows``, and from ``enough_windows`` on, nothing is shrunk.
    ``offset`` belongs to the calibration that applies when none is given.
    """

    class_shares: Tensor
    class_logits: Tensor
    spreads: Tensor
    prior_windows: Tensor
    enough_windows: Tensor
    offset: Tensor

    def __init__(self, n_classes: int, **statistics: Any) -> None:
        super().__init__()
        shapes = {
            "class_shares": (n_classes,),
            "class_logits": (n_classes, n_classes),
            "spreads": (2,),
            "prior_windows": (),
            "enough_windows": (),
            "offset": (n_classes,),
        }
        for name, shape in shapes.items():
            self.register_buffer(
                name, torch.zeros(shape) + torch.as_tensor(statistics.get(name, 0)).float()
            )

    def _trust(self, count: Tensor, enough: Tensor, prior: Tensor | float) -> Tensor:
        """From 0 without windows to 1 with as many as the network was trained on."""
        return (count / (count + prior) * (enough + prior) / enough).clamp(max=1)

    def shrunk_scale(self, own: Tensor, usual: Tensor, count: Tensor) -> Tensor:
        """A scale is 1 / the standard deviation, or 0 for a feature that never varies."""
        trust = self._trust(count - 1, self.enough_windows - 1, _PRIOR_FOR_VARIANCE)
        own_variance, usual_variance = (
            nn.functional.threshold(scale, 0.0, torch.inf).reciprocal().square()
            for scale in (own, usual)
        )
        variance = trust * own_variance + (1 - trust) * usual_variance
        return torch.where(
            trust < 1, nn.functional.threshold(variance, 0.0, torch.inf).rsqrt(), own
        )

    def trust_in_mean(self, count: Tensor, spread: Tensor, knows_shares: bool) -> Tensor:
        prior = self.prior_windows
        if not knows_shares:
            low, median = self.spreads.unbind()
            doubt = ((median - spread) / (median - low).clamp(min=0.2 * median)).clamp(0, 1)
            doubt = torch.where(count < _FEWEST_FOR_A_SPREAD, 0.0, doubt)
            prior = prior * (_PRIOR_IN_DOUBT / prior) ** doubt
        return self._trust(count, self.enough_windows, prior)

    def offset_for(self, shares: Tensor) -> Tensor:
        """What a calibration on these shares of the classes takes from the logits."""
        return (shares.to(self.class_shares) - self.class_shares) @ self.class_logits
