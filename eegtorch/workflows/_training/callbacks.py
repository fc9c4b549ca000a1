"""The callbacks of a fit."""

import math
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torchmetrics import Metric

from eegtorch._errors import InputError
from eegtorch.models import Network, Tensors
from eegtorch.workflows._training.solving import History


class Independent(Callback):
    """Keeps a fit apart from the others, and makes a resumed one equal to one never stopped."""

    def __init__(self, seed: int) -> None:
        self.seed, self._unseen = seed, dict[str, float]()

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        for part in module.modules():
            if isinstance(part, Metric) and trainer.world_size == 1:
                # It would wait for processes that are busy with other folds.
                part.distributed_available_fn = lambda: False

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Lightning shows a plateau scheduler an epoch's result only after its checkpoint."""
        checkpoint["plateau"] = {
            config.monitor: float(trainer.callback_metrics[config.monitor])
            for config in trainer.lr_scheduler_configs
            if config.monitor in trainer.callback_metrics and config.interval == "epoch"
        }

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._unseen = checkpoint.get("plateau", {})

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        for config in trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau) and config.monitor in self._unseen:
                config.scheduler.step(self._unseen[config.monitor])

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int
    ) -> None:
        if index == 0:  # Lightning skips on_train_epoch_start after a resume.
            epoch = self.seed * 10_007 + trainer.current_epoch
            torch.manual_seed(epoch * 1_009 + trainer.global_rank)


class BestEpoch(Callback):
    """Keeps the ``history`` of losses. With validation, the fit ends on its best state.

    It stops after ``patience`` epochs without gain, unless that is None.
    """

    def __init__(self, network: Network, patience: int | None) -> None:
        self.network, self.patience = network, patience
        self.history: History = []
        self.best_state: Tensors = {}
        self.best_epoch = 0
        self._validation: dict[str, float] = {}

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking:
            names = ["val_loss"]
            if not self.network.spec.continuous:
                names.append("val_balanced_accuracy")
            self._validation = {name: float(trainer.callback_metrics[name]) for name in names}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        row = {"train_loss": float(trainer.callback_metrics["train_loss"])}
        if not math.isfinite(row["train_loss"]):
            raise InputError("The training loss is not finite; lower fit.lr or trainer.precision.")
        self.history.append(row)
        if self._validation:
            loss = row["validation_loss"] = self._validation["val_loss"]
            module.log_dict(self._validation | {"validation_loss": loss})
            self._validation = {}
            self._judge(trainer, loss)

    def _judge(self, trainer: Trainer, loss: float) -> None:
        epoch = len(self.history) - 1
        if loss <= self.history[self.best_epoch].get("validation_loss", math.inf):
            self.best_epoch = epoch
            self.best_state = {k: v.detach().clone() for k, v in self.network.state_dict().items()}
        elif self.patience is not None and epoch - self.best_epoch >= self.patience:
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.best_state:
            self.network.load_state_dict(self.best_state)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["progress"] = self.history, self.best_state, self.best_epoch

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.history, self.best_state, self.best_epoch = checkpoint["progress"]
