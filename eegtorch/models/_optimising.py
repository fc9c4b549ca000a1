"""Optimisers, schedulers and losses, from configs, factories or objects."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer, lr_scheduler

from eegtorch._checks import check_choice, check_count
from eegtorch._errors import InputError
from eegtorch._targets import as_factory, fixed_options, made, open_parameters, target_of

_WARM_UP_SHARE = 0.1
_LIGHTNING_KEYS = ("interval", "frequency", "monitor")


def optimizer_factory(key: str, given: Any) -> Callable[..., Any]:
    """An optimiser that exists belongs to other parameters, so it serves as a pattern."""
    if not isinstance(given, Optimizer):
        return as_factory(key, given)
    if len(given.param_groups) > 1:
        raise InputError(f"{key} has several groups of parameters; give a function that makes it.")
    accepted = open_parameters(type(given))
    return partial(type(given), **{k: v for k, v in given.defaults.items() if k in accepted})


def make_optimizer(
    key: str, given: Any, by_pace: Mapping[float, list[nn.Parameter]], **offered: float | None
) -> Optimizer:
    """It gets what it leaves open of the ``offered``. A pace is a factor on its learning rate."""
    factory = optimizer_factory(key, given)
    accepted = open_parameters(factory)
    options = {k: value for k, value in offered.items() if k in accepted and value is not None}
    groups = [{"params": parameters} for parameters in by_pace.values()]
    optimizer = made(key, factory, groups if len(groups) > 1 else groups[0]["params"], **options)
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"{key} must make a torch optimiser, not a {type(optimizer).__name__}.")
    paces = {parameter: pace for pace, parameters in by_pace.items() for parameter in parameters}
    for group in optimizer.param_groups:
        if group["params"] and (pace := paces.get(group["params"][0], 1)) != 1:
            group["lr"] = group["lr"] * pace
    return optimizer


def warm_cosine(optimizer: Optimizer, total_steps: int) -> lr_scheduler.LRScheduler:
    """The rate rises from 0 over the first tenth of the steps, and falls along a cosine."""

    def factor(step: int) -> float:
        if step == 0:
            return 0.0
        warmth = min(1, (step + 1) / (_WARM_UP_SHARE * total_steps))
        return warmth * (1 + math.cos(math.pi * step / total_steps)) / 2

    return lr_scheduler.LambdaLR(optimizer, factor)


def _scheduler_like(key: str, pattern: lr_scheduler.LRScheduler) -> Callable[..., Any]:
    state, options = vars(pattern), {}
    for name in open_parameters(type(pattern)).keys() - {"optimizer", "last_epoch"}:
        if name in state:
            options[name] = state[name]
        elif f"{name}s" in state:  # one for each group of parameters
            options[name] = state[f"{name}s"][0]
        else:
            raise InputError(
                f"{key} cannot be copied for each fit, as a {type(pattern).__name__} does not keep "
                f"its {name}; give a function from the optimiser to the scheduler."
            )
    return partial(type(pattern), **options)


def make_scheduler(
    key: str, given: Any, optimizer: Optimizer, length: Callable[[], tuple[int, int]], monitor: str
) -> dict[str, Any]:
    """Lightning's description of a scheduler. ``length`` gives the fit's epochs and steps."""
    config = {}
    if isinstance(given, Mapping):
        config = {name: given[name] for name in _LIGHTNING_KEYS if name in given}
        given = {name: value for name, value in given.items() if name not in config}
    if isinstance(given, lr_scheduler.LRScheduler):
        if given.optimizer is optimizer:
            return _described(key, given, config, monitor)
        given = _scheduler_like(key, given)
    factory = as_factory(key, given)
    accepted, options = open_parameters(factory), dict[str, Any]()
    if "total_steps" in accepted and "epochs" not in fixed_options(factory):
        config.setdefault("interval", "step")
        options["total_steps"] = length()[1]
    if accepted.get("T_max"):
        epochs, steps = length()
        options["T_max"] = steps if config.get("interval") == "step" else epochs
    if accepted.get("max_lr"):
        options["max_lr"] = [group["lr"] for group in optimizer.param_groups]
    scheduler = made(key, factory, optimizer, **options)
    if isinstance(scheduler, Mapping):  # the factory has described it itself
        config |= scheduler
        scheduler = config.pop("scheduler", None)
    return _described(key, scheduler, config, monitor)


def _described(key: str, scheduler: Any, config: dict[str, Any], monitor: str) -> dict[str, Any]:
    if not isinstance(scheduler, lr_scheduler.LRScheduler):
        raise InputError(f"{key} must make a torch scheduler, not a {type(scheduler).__name__}.")
    by_step = isinstance(scheduler, lr_scheduler.OneCycleLR | lr_scheduler.CyclicLR)
    config.setdefault("interval", "step" if by_step else "epoch")
    check_choice(f"{key}.interval", config["interval"], ["epoch", "step"])
    check_count(f"{key}.frequency", config.get("frequency", 1), 1)
    if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
        config.setdefault("monitor", monitor)
    return {"scheduler": scheduler, **config}


def _loss_function(key: str, given: Any) -> Callable[..., Tensor]:
    if isinstance(given, nn.Module):
        return given
    factory = as_factory(key, given)
    for name in ("weight", "pos_weight"):
        if isinstance(values := fixed_options(factory).get(name), list):
            factory = partial(factory, **{name: torch.tensor(values, dtype=torch.float32)})
    takes_a_batch = sum(open_parameters(factory).values()) >= 2
    if takes_a_batch and not isinstance(target_of(factory), type):
        return factory
    loss = made(key, factory)
    if not callable(loss):
        raise InputError(f"{key} must make a loss, not a {type(loss).__name__}.")
    return loss


def is_labelled(labels: Tensor) -> Tensor:
    """A window without a label has the class -1, or the number NaN."""
    return ~labels.isnan() if labels.is_floating_point() else labels >= 0


class Loss(nn.Module):
    """A user's loss. It is taken ``by_window`` if it can be, so that classes can be weighted."""

    def __init__(self, key: str, given: Any) -> None:
        super().__init__()
        loss, self.by_window = _loss_function(key, given), False
        if isinstance(loss, nn.Module):
            has_weights = getattr(loss, "weight", None) is not None
            if getattr(loss, "reduction", None) in ("mean", "none") and not has_weights:
                loss, self.by_window = copy.copy(loss), True
                loss.reduction = "none"  # type: ignore[assignment]
        elif "reduction" in open_parameters(loss) and "weight" not in fixed_options(loss):
            loss, self.by_window = partial(loss, reduction="none"), True
        self.function = loss

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        """A value for each of (..., windows, classes). It is arbitrary without a label."""
        if logits.ndim > 2:
            return torch.stack([self(part, labels) for part in logits])
        has_label = is_labelled(labels)
        outputs = logits[:, 0] if labels.is_floating_point() else logits
        if self.by_window:
            return (
                self.function(outputs, labels.where(has_label, 0)).reshape(len(labels), -1).mean(-1)
            )
        if not has_label.any():
            return 0 * logits.sum(-1)
        return self.function(outputs[has_label], labels[has_label]).mean().expand(len(labels))
