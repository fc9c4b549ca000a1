"""A LightningModule around any network from windows to logits."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from eegtorch._checks import as_list, check_choice, check_number
from eegtorch._errors import InputError
from eegtorch._settings import running, unused
from eegtorch._targets import as_factory, open_parameters
from eegtorch.kernels import CapturedStep, Step, can_capture
from eegtorch.models._cached import CachedHeads
from eegtorch.models._optimising import Loss, is_labelled, make_optimizer, make_scheduler
from eegtorch.nn import Mirror, subject_statistics

_USUAL_LR, _ADAMW_DECAY = 1e-3, 0.01


def balancing_weights(counts: Any) -> Tensor:
    counts = torch.as_tensor(counts)
    return (counts.sum() / (len(counts) * counts.clamp(min=1))).float()


class _WeightedMean(Metric):
    """torchmetrics' MeanMetric ignores the weights when it is told to let a NaN through."""

    total: Tensor
    weight: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("total", "weight"):
            self.add_state(name, torch.zeros(()), dist_reduce_fx="sum")

    def update(self, values: Tensor, weights: Tensor) -> None:
        self.total += (values * weights).sum()
        self.weight += weights.sum()

    def compute(self) -> Tensor:
        return self.total / self.weight


class _BalancedAccuracy(Metric):
    """The mean recall of the classes that occur. It need not be told how many there are."""

    outcomes: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("outcomes", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, labels: Tensor) -> None:
        self.outcomes.append(torch.stack([labels, (logits.argmax(-1) == labels).long()], -1))

    def compute(self) -> Tensor:
        labels, hits = dim_zero_cat(self.outcomes).unbind(-1)
        return torch.stack([hits[labels == k].float().mean() for k in labels.unique()]).mean()


class WindowClassifier(LightningModule):
    """A LightningModule that trains any network from windows to logits.

    It takes batches of windows and class indices, and by default minimises their cross-entropy with
    AdamW. For each epoch it logs ``train_loss``, ``val_loss`` and ``val_balanced_accuracy``, and in
    a test ``test_loss`` and ``test_balanced_accuracy``. ``Trainer.predict`` gives probabilities. To
    restore it, call ``WindowClassifier.load_from_checkpoint(path, network=fresh_network)``.

    Parameters
    ----------
    network : torch.nn.Module
        Maps ``(windows, channels, times)`` to ``(windows, classes)`` logits.
    lr : float
        The learning rate, unless the ``optimizer`` has its own.
    weight_decay : float, optional
        By default 0.01, or that of a given ``optimizer``.
    optimizer, scheduler, loss : optional
        Each an object, a factory or a ``_target_`` config, as in
        :class:`eegtorch.workflows.Fitting`. By default the learning rate is constant.
    class_weights : "balanced", sequence of float or None
        Each class's weight in the loss. ``"balanced"`` takes them from the class sizes of a
        :class:`eegtorch.data.WindowDataModule`, and is None without one.
    augment : torch.nn.Module or sequence of them
        Modules that change each training batch in turn, such as :class:`eegtorch.nn.ChannelJitter`
        or :class:`eegtorch.nn.Mirror`.
    by_subject : bool, optional
        Whether a batch outside training is one subject's, on which :class:`eegtorch.nn.SubjectNorm`
        and :class:`eegtorch.nn.Recentre` then calibrate. None asks the data module.

    Notes
    -----
    A checkpoint does not restore ``augment``, ``optimizer``, ``scheduler`` or ``loss``; pass them
    again to train on. With ``by_subject``, a window's prediction depends on the others in its
    batch.

    Examples
    --------
    It learns one batch, in which the two channels of class 1 share a source:

    >>> import itertools, lightning, torch
    >>> from eegtorch import models, nn
    >>> x, labels = torch.randn(16, 2, 320), torch.arange(16) % 2
    >>> x[labels == 1, 1] += 3 * x[labels == 1, 0]
    >>> layers = nn.Connectivity("abs_cpcc", 160, "beta"), torch.nn.Flatten(), torch.nn.Linear(4, 2)
    >>> module = models.WindowClassifier(torch.nn.Sequential(*layers), lr=0.1)
    >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    >>> limits = {"max_epochs": 1, "limit_train_batches": 30, "limit_val_batches": 1}
    >>> trainer = lightning.Trainer(devices=1, enable_checkpointing=False, **limits, **quiet)
    >>> batches = itertools.repeat((x, labels))  # in place of data loaders
    >>> trainer.fit(module, train_dataloaders=batches, val_dataloaders=batches)
    >>> trainer.callback_metrics["val_balanced_accuracy"].item()
    1.0
    """

    class_weights: Tensor | None

    def __init__(
        self,
        network: nn.Module,
        *,
        lr: float = _USUAL_LR,
        weight_decay: float | None = None,
        optimizer: Any = None,
        scheduler: Any = None,
        loss: Any = None,
        class_weights: str | Sequence[float] | None = "balanced",
        augment: nn.Module | Sequence[nn.Module] = (),
        by_subject: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise InputError(f"network must be a torch.nn.Module, not a {type(network).__name__}.")
        check_number("lr", lr)
        if weight_decay is not None:
            check_number("weight_decay", weight_decay)
        elif optimizer is None:
            weight_decay = _ADAMW_DECAY
        self._optimizer = torch.optim.AdamW if optimizer is None else optimizer
        self._scheduler = scheduler
        self._loss = None if loss is None else Loss("loss", loss)
        given = {"lr": None if lr == _USUAL_LR else lr, "weight_decay": weight_decay}
        with running(
            given | {"class_weights": None if isinstance(class_weights, str) else class_weights}
        ):
            self._warn_unused()
        self.network, self.augment = network, nn.ModuleList(as_list(augment))
        self.lr, self.weight_decay, self.by_subject = lr, weight_decay, by_subject
        self._balances, weights = isinstance(class_weights, str), None
        if self._balances:
            check_choice("class_weights", class_weights, ["balanced"])
        elif class_weights is not None:
            weights = torch.as_tensor(class_weights, dtype=torch.float32)
        self.register_buffer("class_weights", weights, persistent=False)
        plain = class_weights if weights is None else weights.tolist()
        self.save_hyperparameters(
            {
                "lr": lr,
                "weight_decay": weight_decay,
                "class_weights": plain,
                "by_subject": by_subject,
            }
        )
        self.train_loss, self.held_out_loss = _WeightedMean(), _WeightedMean()
        self.held_out_score = _BalancedAccuracy()
        self._captured: CapturedStep | None = None

    def _warn_unused(self) -> None:
        accepted: Collection[str] = ()
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            accepted = open_parameters(as_factory("optimizer", self._optimizer))
        fixed = [key for key in ("lr", "weight_decay") if key not in accepted]
        unused("the optimizer decides that itself", *fixed)
        if self._loss and not self._loss.by_window:
            unused("this loss gives no value for each window to weight", "class_weights")

    def forward(self, x: Tensor) -> Tensor:
        """Apply the network, without the augmentations.

        Parameters
        ----------
        x : Tensor
            ``(windows, channels, times)``.

        Returns
        -------
        Tensor
            ``(windows, classes)`` logits.
        """
        return self.network(x)

    def _of_data(self, name: str) -> Any:
        return getattr(getattr(self._trainer, "datamodule", None), name, None)

    def setup(self, stage: str) -> None:
        if stage != "predict" and self._of_data("labelled") is False:
            raise InputError(
                "These windows have no labels to classify by. Pretrain on them with a "
                "LightningModule of your own, or give labelled recordings."
            )
        if self._balances and (counts := self._of_data("class_counts")) is not None:
            self.class_weights = balancing_weights(counts).to(self.device)

    def _losses(self, logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Each window's loss from (..., windows, classes), and its weight: 0 without a label."""
        has_label, weights = is_labelled(labels), self.class_weights
        truth = labels.where(has_label, 0) if labels.is_floating_point() else labels.clamp(min=0)
        if logits.ndim < 2 or logits.shape[-2] != len(labels):
            raise InputError(
                f"The network must give (windows, classes), not {tuple(logits.shape)}."
            )
        if weights is not None and len(weights) != logits.shape[-1]:
            raise InputError(
                f"The network gives {logits.shape[-1]} logits for {len(weights)} classes."
            )
        if labels.is_floating_point() and logits.shape[-1] != 1:
            raise InputError(
                f"The network gives {logits.shape[-1]} logits, but the labels are floats; give "
                "class indices, or one output for a number."
            )
        if self._loss is not None:
            losses = self._loss(logits.float(), labels)
            weights = weights if self._loss.by_window else None
        elif labels.is_floating_point():
            losses = (logits[..., 0].float() - truth).square() / 2
        else:
            rows, classes = logits.float().flatten(0, -2), truth.expand(logits.shape[:-1]).flatten()
            losses = nn.functional.cross_entropy(rows, classes, reduction="none")
            losses = losses.view(logits.shape[:-1])
        return losses, has_label.float() if weights is None else has_label * weights[truth]

    def _held_out_logits(self, x: Any) -> Tensor:
        by_subject = self._of_data("by_subject") if self.by_subject is None else self.by_subject
        with subject_statistics({} if by_subject else None):
            return self(x)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        x, labels = batch
        for step in self.augment:
            x, labels = step(x, labels) if isinstance(step, Mirror) else (step(x), labels)
        if isinstance(self.network, CachedHeads):
            loss, losses, weights = self._step_of_heads(self.network)(x, labels)
        else:
            losses, weights = self._losses(self(x), labels)
            loss = (losses * weights).mean()
        self.train_loss.update(losses.detach(), weights)
        # Lightning needs to hear of a metric once an epoch, and that costs as much as a small step.
        if batch_idx == 0 or self.train_loss.update_count == 1:
            self.log(
                "train_loss",
                self.train_loss,
                prog_bar=True,
                on_step=False,
                on_epoch=True,
                batch_size=1,
            )
        return loss

    def _step_of_heads(self, heads: CachedHeads) -> Step:
        step = partial(self._loss_of_heads, heads)
        if not (heads.may_capture and can_capture(self.device)):
            return step
        self._captured = self._captured or CapturedStep(heads, step)
        return self._captured

    def on_train_end(self) -> None:
        self._captured = None  # Its graphs hold memory on the GPU.

    def _loss_of_heads(
        self, heads: CachedHeads, features: Any, labels: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The sum of each head's own loss; and for the log, ``_losses`` of their joint logits."""
        logits = heads.each(features)
        losses, weights = self._losses(logits, labels)
        joint = losses.detach()[0]
        if heads.network.shares() != [1]:
            with torch.no_grad():
                joint = self._losses(heads.network.combine(logits), labels)[0]
        labelled = is_labelled(labels).sum().clamp(min=1)
        return heads.with_priors((losses * weights).sum() / labelled), joint, weights

    def _score(self, stage: str, x: Tensor, labels: Tensor) -> None:
        logits = self._held_out_logits(x)
        self.held_out_loss.update(*self._losses(logits, labels))
        scores: dict[str, Metric] = {"loss": self.held_out_loss}
        if not labels.is_floating_point():
            self.held_out_score.update(logits, labels)
            scores["balanced_accuracy"] = self.held_out_score
        # The workflows hand these to the loggers with the training loss, in one row an epoch.
        to_loggers = False if isinstance(self.network, CachedHeads) else None
        for name, metric in scores.items():
            self.log(f"{stage}_{name}", metric, prog_bar=True, logger=to_loggers, batch_size=1)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._score("val", *batch)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._score("test", *batch)

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._held_out_logits(batch if isinstance(batch, Tensor) else batch[0]).softmax(-1)

    def _length(self) -> tuple[int, int]:
        """The epochs and the optimiser's steps of this fit."""
        trainer, batches = self.trainer, self._of_data("_training_batches")
        epochs = max(trainer.max_epochs or 1, 1)
        if batches is None or trainer.max_epochs in (None, -1):
            return epochs, int(trainer.estimated_stepping_batches)
        # Lightning's estimate would start the loader before a resumed epoch is known.
        limit = trainer.limit_train_batches
        batches = min(batches, limit) if isinstance(limit, int) else int(batches * limit)
        steps = epochs * max(1, math.ceil(batches / trainer.accumulate_grad_batches))
        return epochs, steps if trainer.max_steps == -1 else min(steps, trainer.max_steps)

    def _made_optimizer(self) -> torch.optim.Optimizer:
        given, trained = self._optimizer, [p for p in self.parameters() if p.requires_grad]
        if isinstance(given, torch.optim.Optimizer):
            held = {parameter for group in given.param_groups for parameter in group["params"]}
            if held <= set(self.parameters()):
                return given
        by_pace = {1.0: trained}
        if isinstance(self.network, CachedHeads):
            by_pace = self.network.parameters_by_pace()
            if self._loss and (of_loss := list(self._loss.parameters())):
                by_pace.setdefault(1.0, []).extend(of_loss)
        offered = {"lr": self.lr, "weight_decay": self.weight_decay}
        return make_optimizer("optimizer", given, by_pace, **offered)

    def configure_optimizers(self) -> Any:
        """Make the optimiser, and the scheduler if there is one.

        Returns
        -------
        torch.optim.Optimizer or dict
            For all parameters that require a gradient. With a scheduler, Lightning's dict of both.
        """
        optimizer = self._made_optimizer()
        if not self._scheduler:
            return optimizer
        has_validation = self._of_data("_validates") is not False
        monitor = "val_loss" if has_validation and self.trainer.limit_val_batches else "train_loss"
        scheduler = make_scheduler("scheduler", self._scheduler, optimizer, self._length, monitor)
        if not has_validation and scheduler.get("monitor", "").startswith("val"):
            scheduler["monitor"] = "train_loss"
        return {"optimizer": optimizer, "lr_scheduler": scheduler}
