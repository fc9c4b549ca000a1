"""Filters as products of blocks of samples with small matrices.

That form is fast on every device and has gradients. It also exports for signals of any length,
which a loop over samples does not, and ONNX has no convolution in float64. Each filter computes
in the precision of its input.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from eegtorch._wide import has_float64

_BLOCK = 32
# A state whose effect has fallen below this is lost in rounding.
_FORGOTTEN = 1e-17
_MOST_DOUBLINGS = 24


class DoubleBuffers(nn.Module):
    """Its buffers stay float64, whatever the module is cast to, and follow to devices with it."""

    def _keep(self, name: str, values: np.ndarray) -> None:
        self.register_buffer(name, torch.from_numpy(np.array(values, order="C")), False)

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Self:
        def in_double(old: Tensor) -> Tensor:
            # Only a trial tells where `fn` leads, and one in float64 might be refused.
            if not has_float64(fn(old.new_empty(0, dtype=torch.float32)).device):
                return old.cpu()
            new = fn(old)
            return new if new.dtype == old.dtype else old.to(new.device)

        return super()._apply(in_double, recurse)


def _first(x: Tensor, count: int) -> Tensor:
    return x.narrow(-1, 0, count)


def _extended(x: Tensor, before: int, blocks: int, size: int) -> Tensor:
    """``(..., blocks, size)``: the signal, with its first and last sample repeated around it."""
    rows, after = x.shape[:-1], blocks * size - before - x.shape[-1]
    parts = [x[..., :1].expand(*rows, before), x, x[..., -1:].expand(*rows, after)]
    return torch.cat(parts, -1).reshape(*rows, blocks, size)


class Polyphase(DoubleBuffers):
    """``y[m] = sum_k taps[m * down + centre - k * up] x[k]``, with the ends of x held.

    ``taps`` is ``(length,)``, or ``(channels, length)`` for a filter of each channel's own.
    """

    weights: Tensor

    def __init__(self, taps: np.ndarray, centre: int, up: int = 1, down: int = 1) -> None:
        super().__init__()
        self.up, self.down, length = up, down, taps.shape[-1]
        periods = max(_BLOCK // up, 1)
        self.stride, self.outputs = periods * down, periods * up
        # Each group of outputs reads only the inputs that reach it, which keeps the weights small
        # between rates such as 1000.4 and 160 Hz.
        size = min(self.outputs, 2 * _BLOCK)
        places = centre + down * np.arange(-(-self.outputs // size) * size).reshape(-1, size)
        firsts = -((length - 1 - places[:, 0]) // up)
        self.width = int((places[:, -1] // up - firsts).max()) + 1
        self.before = -int(firsts[0])
        self.starts = (firsts + self.before).tolist()
        inputs = firsts[:, None] + np.arange(self.width)
        index = places[:, None, :] - up * inputs[:, :, None]
        weights = taps[..., index.clip(0, length - 1)] * ((index >= 0) & (index < length))
        self._keep("weights", np.moveaxis(weights, -3, 0))

    def forward(self, x: Tensor) -> Tensor:
        n_times, stride = x.shape[-1], self.stride
        span = self.starts[-1] + self.width
        reach = -(-span // stride)
        # One to spare, as a tracer treats sizes below 2 apart.
        count = n_times // stride + 2
        blocks = _extended(x, self.before, count + reach, stride)
        frames = torch.cat(
            [blocks.narrow(-2, k, count)[..., : span - k * stride] for k in range(reach)], -1
        )
        groups = [
            frames[..., start : start + self.width] @ weights
            for start, weights in zip(self.starts, self.weights.to(x.dtype).unbind(), strict=True)
        ]
        y = groups[0] if len(groups) == 1 else torch.cat(groups, -1)[..., : self.outputs]
        return _first(y.flatten(-2), (n_times * self.up + self.down - 1) // self.down)


def _run_sections(sections: np.ndarray, x: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Filter ``(rows, times)`` sample by sample. ``(rows, sections, 2)`` of state are updated."""
    y = np.empty_like(x)
    for time, value in enumerate(x.T):
        for (b0, b1, b2, _, a1, a2), delay_line in zip(sections, state.swapaxes(0, 1), strict=True):
            output = b0 * value + delay_line[:, 0]
            delay_line[:, 0] = b1 * value - a1 * output + delay_line[:, 1]
            delay_line[:, 1] = b2 * value - a2 * output
            value = output
        y[:, time] = value
    return y


def _state_at_rest(sections: np.ndarray) -> tuple[np.ndarray, float]:
    """The state and the output that a constant input of 1 ends in."""
    states, level = [], 1.0
    for b0, b1, b2, _, a1, a2 in sections:
        output = level * (b0 + b1 + b2) / (1 + a1 + a2)
        states += [output - b0 * level, b2 * level - a2 * output]
        level = output
    return np.array(states), float(level)


def _balancing(state_to_output: np.ndarray, leap: np.ndarray) -> np.ndarray:
    """To coordinates in which a state is as long as all the output that it still causes.

    In the sections' own, poles close to 1 would magnify a rounding error thousands of times.
    """
    outputs = state_to_output
    for power in _leaps(leap):
        outputs = np.linalg.qr(np.hstack([outputs, power @ outputs]).T).R.T
    return outputs


def _leaps(leap: np.ndarray) -> np.ndarray:
    """What 1, 2, 4, ... blocks make of a state, until it is forgotten."""
    leaps = [leap]
    while abs(leaps[-1]).max() > _FORGOTTEN**0.5 and len(leaps) < _MOST_DOUBLINGS:
        leaps.append(leaps[-1] @ leaps[-1])
    return np.array(leaps)


class Sections(DoubleBuffers):
    """Second-order sections that start as if the first sample had always been there.

    A block's output is linear in its samples and in the state that it starts from. The states of
    all blocks come from a scan that doubles its reach at each step, until the filter has forgotten.
    """

    to_output: Tensor
    to_state: Tensor
    leaps: Tensor
    at_rest: Tensor

    def __init__(self, sections: np.ndarray) -> None:
        super().__init__()
        # The responses to each sample of a block alone, and to each part of the state alone.
        units = np.eye(_BLOCK + 2 * len(sections))
        state = units[:, _BLOCK:].reshape(len(units), -1, 2).copy()
        outputs = _run_sections(sections, units[:, :_BLOCK], state)
        final = state.reshape(len(units), -1)
        at_rest, self.constant_gain = _state_at_rest(sections)
        basis = _balancing(outputs[_BLOCK:], final[_BLOCK:])
        leaps = _leaps(np.linalg.solve(basis, final[_BLOCK:] @ basis))
        to_output = np.vstack([outputs[:_BLOCK], np.linalg.solve(basis, outputs[_BLOCK:])])
        weights = {"to_output": to_output, "to_state": final[:_BLOCK] @ basis, "leaps": leaps}
        for name, values in weights.items():  # Denormal numbers would slow a CPU down.
            self._keep(name, np.where(abs(values) < _FORGOTTEN, 0, values))
        self._keep("at_rest", at_rest @ basis)

    def forward(self, x: Tensor) -> Tensor:
        count = x.shape[-1] // _BLOCK + 2
        blocks = _extended(x, 0, count, _BLOCK)
        start = x[..., :1, None] * self.at_rest.to(x.dtype)
        states = torch.cat([start, blocks @ self.to_state.to(x.dtype)], -2).narrow(-2, 0, count)
        for step, leap in enumerate(self.leaps.to(x.dtype).unbind()):
            if not torch.compiler.is_compiling() and 2**step >= count:
                break
            states = states + pad(states @ leap, (0, 0, 2**step, 0)).narrow(-2, 0, count)
        y = torch.cat([blocks, states], -1) @ self.to_output.to(x.dtype)
        return _first(y.flatten(-2), x.shape[-1])


class ForwardsAndBackwards(nn.Module):
    """As ``scipy.signal.sosfiltfilt`` with up to ``padding`` mirrored samples."""

    def __init__(self, sections: np.ndarray, padding: int) -> None:
        super().__init__()
        self.sections, self.padding = Sections(sections), padding
        self.constant_gain = self.sections.constant_gain**2

    def forward(self, x: Tensor) -> Tensor:
        n_times, padding = x.shape[-1], self.padding
        # A short signal's mirror image goes on as a constant, which leaves the filter at rest.
        steps = torch.arange(1, padding + 1, device=x.device)
        last = steps.new_full((), n_times - 1)
        steps = steps.minimum(last)
        left, right = x.index_select(-1, steps.flip(0)), x.index_select(-1, last - steps)
        y = self.sections(torch.cat([left, x, right], -1))
        tail = y.index_select(-1, (padding + last + steps).flip(0))
        y = self.sections(torch.cat([tail, y.narrow(-1, padding, n_times).flip(-1)], -1))
        return y.narrow(-1, padding, n_times).flip(-1)
