"""Which of several processes this one is."""

import os
from collections.abc import Callable

_RANKS = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


def is_main_process() -> bool:
    """False in the further processes that Lightning, torchrun or Slurm start."""
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


def has_rank() -> bool:
    """Whether a launcher has numbered this process, even as the first."""
    return any(name in os.environ for name in _RANKS)


def watch_parent() -> Callable[[], None]:
    """A call that ends a further process once the main one, which started it, is gone."""
    parent = os.getppid()

    def stop_if_orphaned() -> None:
        if os.environ.get("LOCAL_RANK", "0") != "0" and os.getppid() != parent:
            raise SystemExit(1)

    return stop_if_orphaned
