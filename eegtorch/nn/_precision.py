"""Buffers that a cast to half precision leaves alone."""

from collections.abc import Callable
from typing import Any, Self

from torch import nn


class PreciseBuffers(nn.Module):
    """For calibrations and the like: in half precision, V² are zero and their inverses infinite."""

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Self:
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = self._buffers[name]
            if old is not None and new is not None and new.itemsize < min(old.itemsize, 4):
                self._buffers[name] = old.to(new.device)
        return self
