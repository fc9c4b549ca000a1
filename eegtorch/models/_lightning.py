"""The classifier of the workflows. It trains a network's heads on cached features."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from eegtorch._errors import InputError
from eegtorch.models._classifier import WindowClassifier, balancing_weights
from eegtorch.models._heads import LinearHead
from eegtorch.models._network import Network
from eegtorch.nn import SubjectLayer, subject_statistics

Batch = tuple[dict[str, Tensor], Tensor]
_WARM_UP_SHARE = 0.1
_NORMALISERS = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm | SubjectLayer


class Classifier(WindowClassifier):
    """Class-weighted cross-entropy for each head, with Adam and a cosine schedule.

    With validation data it stops after ``patience`` epochs without gain and ends on its best
    state. With ``fine_tune``, priors centre on the given weights and normalisation is frozen.
    The ``solved`` branches are left as they are, and bring their logits in the place of features.
    """

    network: Network

    def __init__(
        self,
        network: Network,
        class_counts: Tensor,
        *,
        lr: float,
        patience: int,
        seed: int,
        fine_tune: bool = False,
        solved: Collection[str] = (),
    ) -> None:
        super().__init__(network.train(), lr=lr, weight_decay=0, class_weights=None)
        self.patience, self.seed, self.solved = patience, seed, tuple(solved)
        self.n_examples = int(class_counts.sum())
        self.register_buffer("class_weights", balancing_weights(class_counts))
        done = [network.convex_heads()[name] for name in solved]
        self.linear_heads = [
            part for part in network.modules() if isinstance(part, LinearHead) and part not in done
        ]
        for k, head in enumerate(self.linear_heads):
            self.register_buffer(f"prior_mean_{k}", head.weight.detach() * fine_tune)
        for part in network.modules():
            if fine_tune and isinstance(part, _NORMALISERS):
                part.eval()
        self.history: list[dict[str, float]] = []
        self.best_state: dict[str, Tensor] = {}
        self.best_epoch = 0

    def forward(self, x: Any) -> Tensor:
        return self.network.combine(self.network.head_logits(x, self.solved))

    def _prior(self) -> Tensor | float:
        return sum(
            head.precision * (head.weight - self.get_buffer(f"prior_mean_{k}")).square().sum()
            for k, head in enumerate(self.linear_heads)
        ) / (2 * self.n_examples)

    def on_fit_start(self) -> None:
        # torchmetrics would wait for processes that are busy with other folds.
        for metric in (self.train_loss, self.held_out_loss):
            metric.distributed_available_fn = lambda: self.trainer.world_size > 1

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        # Seeding each epoch makes a resumed run equal to one that was never stopped. Lightning
        # skips on_train_epoch_start after a resume.
        if index == 0:
            torch.manual_seed((self.seed * 10_007 + self.current_epoch) * 1_009 + self.global_rank)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        features, labels = batch
        with subject_statistics({} if self._of_data("by_subject") else None):
            logits = self.network.head_logits(features, self.solved)
        self.train_loss.update(*self._losses(self.network.combine(logits.detach()), labels))
        losses, weights = self._losses(logits, labels)
        labelled = (labels >= 0).float().mean().clamp(min=1 / len(labels))
        return (losses * weights).mean(-1).sum() / labelled + self._prior()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        features, labels = batch
        self.held_out_loss.update(*self._losses(self._held_out_logits(features), labels))

    def on_train_epoch_end(self) -> None:
        metrics = {"train_loss": self.train_loss}
        if self.trainer.enable_validation:
            metrics["validation_loss"] = self.held_out_loss
        row = {name: float(metric.compute()) for name, metric in metrics.items()}
        for metric in metrics.values():
            metric.reset()
        if not math.isfinite(row["train_loss"]):
            raise InputError("The training loss is not finite; lower fit.lr or trainer.precision.")
        self.history.append(row)
        for logger in self.loggers:
            logger.log_metrics(row, self.current_epoch)
        if "validation_loss" in row:
            self._stop_early(row["validation_loss"])

    def _stop_early(self, loss: float) -> None:
        if loss <= self.history[self.best_epoch]["validation_loss"]:
            self.best_epoch = len(self.history) - 1
            self.best_state = {k: v.detach().clone() for k, v in self.network.state_dict().items()}
        elif len(self.history) - 1 - self.best_epoch >= self.patience:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if self.best_state:
            self.network.load_state_dict(self.best_state)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = self.history, self.best_state, self.best_epoch

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self.best_state, self.best_epoch = checkpoint["progress"]

    def configure_optimizers(self) -> Any:
        paces = self.network.parameters_by_pace().items()
        groups = [{"params": own, "lr": pace * self.lr} for pace, own in paces]
        optimizer = torch.optim.Adam(groups, self.lr, foreach=True)
        trainer = self.trainer

        def factor(step: int) -> float:
            # Not estimated_stepping_batches: it starts the loader before a resumed epoch is known.
            batches = trainer.num_training_batches / trainer.accumulate_grad_batches
            steps = max(1, batches * (trainer.max_epochs or 1))
            warm = min(1, (step + 1) / (_WARM_UP_SHARE * steps))
            return warm * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
