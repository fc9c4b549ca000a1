"""Band edges as parameters."""

from typing import Any

import torch
from torch import Tensor, nn

from eegtorch._wide import back_on, to_wide_device, wide_device
from eegtorch.functional import Bands, resolve_bands
from eegtorch.nn._precision import PreciseBuffers

_MIN_WIDTH_HZ = 0.5
# Keeps an edge at 0 Hz or at Nyquist off the sigmoid's flat ends.
_MARGIN = 1e-3


def _in_hz(logits: Tensor, limits: Tensor) -> Tensor:
    nyquist, min_width = limits.unbind()
    low, share = logits.sigmoid().unbind(-1)
    fmin = (nyquist - min_width) * low
    return torch.stack([fmin, fmin + min_width + (nyquist - min_width - fmin) * share], -1)


def _as_logits(edges: Tensor, limits: Tensor, margin: float) -> Tensor:
    (nyquist, min_width), (fmin, fmax) = limits.unbind(), edges.unbind(-1)
    room = nyquist - min_width
    return torch.stack([fmin / room, (fmax - fmin - min_width) / (room - fmin)], -1).logit(margin)


class BandEdges(PreciseBuffers):
    """Learnable bands as a low edge and a width, which cannot leave 0 to Nyquist or cross.

    The parameters are shifts from the ``start``, so weight decay draws a band back to where it
    began. ``limits`` holds Nyquist and the least width, which give a state dict its meaning in Hz.
    """

    start: Tensor
    limits: Tensor

    def __init__(self, sfreq: float, bands: Bands) -> None:
        super().__init__()
        edges = [band[1:] for band in resolve_bands(bands, sfreq)]
        self._limits = sfreq / 2, min(_MIN_WIDTH_HZ, *((fmax - fmin) / 2 for fmin, fmax in edges))
        device = torch.get_default_device()
        wide: dict[str, Any] = {"dtype": torch.float64, "device": wide_device(device)}
        limits = torch.tensor(self._limits, **wide)
        start = _as_logits(torch.tensor(edges, **wide), limits, _MARGIN)
        dtype = torch.promote_types(torch.get_default_dtype(), torch.float32)
        self.register_buffer("start", back_on(device, start.to(dtype)))
        self.register_buffer("limits", back_on(device, limits.to(dtype)))
        self.low_shift = nn.Parameter(torch.zeros(len(edges)))
        self.width_shift = nn.Parameter(torch.zeros(len(edges)))

    def forward(self) -> Tensor:
        """``(bands, 2)`` in Hz."""
        return _in_hz(self.start + torch.stack([self.low_shift, self.width_shift], -1), self.limits)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        keys = [prefix + name for name in ("start", "limits", "low_shift", "width_shift")]
        logits = [prefix + "low", prefix + "width"]
        if set(logits) <= set(state):
            # Older state dicts hold the logits themselves, and not the rate that they belong to.
            start = torch.stack([state.pop(key) for key in logits], -1)
            start = start.to(torch.promote_types(start.dtype, torch.float32))
            zeros = [torch.zeros_like(start[:, 0]) for _ in logits]
            state.update(zip(keys, (start, start.new_tensor(self._limits), *zeros), strict=True))
        elif set(keys) <= set(state):
            device = state[keys[0]].device
            start, limits, *shifts = (to_wide_device(state[key]) for key in keys)
            new_limits = limits.new_tensor([self._limits[0], float(limits[1])])
            if not torch.equal(new_limits.float(), limits.float()):
                ends = torch.stack([start, start + torch.stack(shifts, -1)]).double()
                edges = _in_hz(ends, limits.double())
                if (top := float(edges[1].max())) > self._limits[0]:
                    rest[-1].append(
                        f"{prefix}: a band reaches {top:.4g} Hz, past the layer's Nyquist "
                        f"frequency of {self._limits[0]:g} Hz."
                    )
                    return
                first, now = _as_logits(edges, new_limits.double(), 1e-9).to(start.dtype)
                migrated = (
                    back_on(device, part) for part in (first, new_limits, *(now - first).unbind(-1))
                )
                state.update(zip(keys, migrated, strict=True))
        super()._load_from_state_dict(state, prefix, *rest)
