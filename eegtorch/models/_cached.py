"""A network's heads as the workflows train them: on features that were computed once."""

from collections.abc import Collection

from torch import Tensor, nn

from eegtorch.models._heads import LinearHead
from eegtorch.models._network import Network, Tensors
from eegtorch.nn import SubjectLayer, subject_statistics

_NORMALISERS = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm | SubjectLayer


class CachedHeads(nn.Module):
    """Maps features to logits. In training each head has a loss, and a linear one a prior.

    The ``solved`` branches are left as they are, and bring their logits in the place of features.
    With ``fine_tune``, priors centre on the given weights and normalisation is frozen. ``pace`` is
    a factor on the learning rate. ``may_capture`` says that a step can be a CUDA graph.
    """

    def __init__(
        self,
        network: Network,
        n_examples: int,
        *,
        solved: Collection[str],
        by_subject: bool,
        fine_tune: bool,
        pace: float,
        may_capture: bool = False,
    ) -> None:
        super().__init__()
        self.network, self.n_examples, self.solved = network.train(), n_examples, tuple(solved)
        self.by_subject, self.pace, self.may_capture = by_subject, pace, may_capture
        done = [network.convex_heads()[name] for name in solved]
        self.linear_heads = [
            part for part in network.modules() if isinstance(part, LinearHead) and part not in done
        ]
        for k, head in enumerate(self.linear_heads):
            mean = head.weight.detach().clone()
            self.register_buffer(f"prior_mean_{k}", mean if fine_tune else mean.zero_(), False)
        for part in network.modules():
            if fine_tune and isinstance(part, _NORMALISERS):
                part.eval()

    def parameters_by_pace(self) -> dict[float, list[nn.Parameter]]:
        groups = self.network.parameters_by_pace()
        return {pace * self.pace: parameters for pace, parameters in groups.items()}

    def each(self, features: Tensors) -> Tensor:
        """(heads, windows, classes)."""
        with subject_statistics({} if self.by_subject else None):
            return self.network.head_logits(features, self.solved)

    def with_priors(self, loss: Tensor) -> Tensor:
        for k, head in enumerate(self.linear_heads):
            mean = self.get_buffer(f"prior_mean_{k}")
            squares = nn.functional.mse_loss(head.weight, mean, reduction="sum")
            loss = loss.add(squares, alpha=head.precision / (2 * self.n_examples))
        return loss

    def forward(self, features: Tensors) -> Tensor:
        return self.network.combine(self.each(features))
