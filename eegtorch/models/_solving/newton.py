"""The best weights of a linear head on frozen features, by Newton's method.

Conjugate gradients find each step, so nothing of the size features x features is formed.
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from eegtorch._wide import to_wide_device
from eegtorch.functional import full_precision
from eegtorch.models._heads import LinearHead

_MOST_STEPS, _MOST_DIRECTIONS, _MOST_HALVINGS = 30, 100, 20
# In nats a window. A step leaves about a hundredth of what it gains, and rounding hides less.
_LAST_GAIN, _ROUNDING = 1e-4, 1e-6
_BIAS_PRECISION = 1e-3  # keeps the bias of a class without windows finite


class _Problem:
    """Parameters are (classes, features + 1): the weights of the logits, and the bias."""

    def __init__(
        self,
        head: LinearHead,
        parts: Iterable[Tensor],
        labels: Tensor,
        weights: Tensor,
    ) -> None:
        self.parts, self.shares = parts, weights[:, None] / len(labels)
        self.targets = torch.eye(len(head.bias), device=labels.device)[labels]
        self.ridge = weights.new_full((head.weight.shape[1] + 1,), head.precision / head.gain**2)
        self.ridge[-1:] = _BIAS_PRECISION
        self.ridge /= len(labels)

    def sweep(self, at: Tensor, pull: Callable[[Tensor, slice], Tensor]) -> tuple[Tensor, Tensor]:
        """The logits ``at`` these parameters, and the gradient that ``pull`` on them gives.

        A part is still in the cache when it is needed for the second time.
        """
        gradient, logits, first = at * self.ridge, [], 0
        weight, bias = at[:, :-1].contiguous(), at[:, -1]
        for x in self.parts:
            rows = slice(first, first := first + len(x))
            logits.append(x @ weight.T + bias)
            pulled = pull(logits[-1], rows) * self.shares[rows]
            gradient[:, :-1] += pulled.T @ x
            gradient[:, -1] += pulled.sum(0)
        return torch.cat(logits), gradient

    def at(self, point: Tensor) -> tuple[float, Tensor, Tensor]:
        """The loss, its gradient and the probabilities."""
        logits, gradient = self.sweep(
            point, lambda block_logits, rows: block_logits.softmax(-1) - self.targets[rows]
        )
        return self._loss(point, logits), gradient, logits.softmax(-1)

    def _loss(self, point: Tensor, logits: Tensor) -> float:
        targets, shares, ridge = map(to_wide_device, (self.targets, self.shares, self.ridge))
        losses = -to_wide_device(logits).double().log_softmax(-1) * targets * shares
        prior = (to_wide_device(point).double().square() * ridge).sum() / 2
        return float(losses.sum() + prior)

    def step(self, gradient: Tensor, probabilities: Tensor) -> Tensor:
        def curved(change: Tensor, rows: slice) -> Tensor:
            p = probabilities[rows]
            return p * (change - (p * change).sum(-1, keepdim=True))

        step, residual, direction = torch.zeros_like(gradient), -gradient, -gradient
        size = float(residual.square().sum())
        enough = size * 0.1**2
        for _ in range(_MOST_DIRECTIONS):
            if size <= enough:
                break
            bent = self.sweep(direction, curved)[1]
            length = size / (direction * bent).sum()
            step, residual = step + length * direction, residual - length * bent
            size, before = float(residual.square().sum()), size
            direction = residual + size / before * direction
        return step


def newton_steps(
    head: LinearHead, parts: Iterable[Tensor], labels: Tensor, weights: Tensor
) -> Iterator[None]:
    """Moves ``head`` to the least weighted cross-entropy under its prior, and yields at each step.

    ``parts`` holds the (windows, features) in pieces, and is gone through many times.
    """
    problem = _Problem(head, parts, labels, weights)
    point = torch.cat([head.weight * head.gain, head.bias[:, None]], 1).detach()
    with full_precision(point):
        loss, gradient, probabilities = problem.at(point)
    for _ in range(_MOST_STEPS):
        with full_precision(point), torch.no_grad():
            step = problem.step(gradient, probabilities)
            promised = -float((gradient * step).sum()) / 2
            for _ in range(_MOST_HALVINGS):
                if (at_step := problem.at(point + step))[0] <= loss + _ROUNDING:
                    break
                step /= 2
            point, (loss, gradient, probabilities) = point + step, at_step
            head.weight.copy_(point[:, :-1] / head.gain)
            head.bias.copy_(point[:, -1])
        yield
        if not promised > _LAST_GAIN:
            return
