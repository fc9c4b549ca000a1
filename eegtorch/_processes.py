"""Which of several processes this one is."""

import os
from collections.abc import Callable


def is_main_process() -> bool:
    """False in the further processes that Lightning, torchrun or Slurm start."""
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


def watch_parent() -> Callable[[], None]:
    """A call that ends a further process once the main one, which started it, is gone."""
    parent = os.getppid()

    def stop_if_orphaned() -> None:
        if os.environ.get("LOCAL_RANK", "0") != "0" and os.getppid() != parent:
            raise SystemExit(1)

    return stop_if_orphaned
