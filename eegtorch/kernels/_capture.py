"""A training step's loss and gradients as a CUDA graph, which one call launches whole."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from eegtorch._wording import LOG, one_line

Tensors = dict[str, Tensor]
# From a batch's features and labels to its loss, and any further tensors.
Step = Callable[[Tensors, Tensor], tuple[Tensor, ...]]
# A fit has a size of batch or two, or as many as its subjects.
_MOST_GRAPHS = 32
# By then the kernels are tuned, and a head that starts at zero passes gradients on to be checked.
_CAPTURED_AT = 3
_TOLERANCE = 1e-3


def can_capture(device: torch.device) -> bool:
    return device.type == "cuda"


class _Unsafe(RuntimeError):
    """The step would not be the same as a graph."""


class _Graph(NamedTuple):
    """A replay reads the first two, and writes the ``gradient`` of all parameters in a row."""

    features: Tensors
    labels: Tensor
    replay: Callable[[], None]
    gradient: Tensor
    results: list[Tensor]


class _Calling(nn.Module):
    """Lets ``functional_call`` swap the parameters of a module under one of its methods."""

    def __init__(self, module: nn.Module, step: Step) -> None:
        super().__init__()
        self.module, self.forward = module, step


class _WithGradient(torch.autograd.Function):
    """Hands a known gradient to autograd, so that clipping and accumulation work as ever."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradient: Tensor, *parameters: Tensor) -> Tensor:
        ctx.gradient, ctx.shapes = gradient, [parameter.shape for parameter in parameters]
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        parts = (ctx.gradient * grad).split([shape.numel() for shape in ctx.shapes])
        return None, None, *map(Tensor.view, parts, ctx.shapes)


@contextmanager
def _never_waiting() -> Iterator[None]:
    """A capture that fails on the way can spoil the random generator, so this looks first."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)
    if any("called a synchronizing" in str(warning.message) for warning in caught):
        raise _Unsafe("it waits for values from the GPU")


class CapturedStep:
    """Stands in for the ``step`` of a ``module``, whose results last until the next call.

    The first batches of each size are taken op by op. The next is captured, and the graph is kept
    if it gives what the ops give. After any failure, all go op by op.
    """

    def __init__(self, module: nn.Module, step: Step) -> None:
        self._step, self._calling = step, _Calling(module, step)
        self._seen: Counter[Any] = Counter()
        self._graphs: dict[Any, _Graph] = {}
        self._has_failed = False
        self._stream: Any = None
        self._pool: Any = None

    def __call__(self, features: Tensors, labels: Tensor) -> tuple[Tensor, ...]:
        trained: Tensors = {
            key: p for key, p in self._calling.named_parameters() if p.requires_grad
        }
        key = len(labels), *[parameter.data_ptr() for parameter in trained.values()]
        self._seen[key] += 1
        if (
            self._seen[key] == _CAPTURED_AT
            and len(self._graphs) < _MOST_GRAPHS
            and not self._has_failed
        ):
            self._try_capture(key, trained, features, labels)
        if (graph := self._graphs.get(key)) is None:
            return self._step(features, labels)
        for name, values in features.items():
            graph.features[name].copy_(values)
        graph.labels.copy_(labels)
        graph.replay()
        loss, *others = graph.results
        return _WithGradient.apply(loss, graph.gradient, *trained.values()), *others

    def _try_capture(self, key: Any, trained: Tensors, features: Tensors, labels: Tensor) -> None:
        inputs = {name: values.clone() for name, values in features.items()}, labels.clone()
        try:
            with torch.cuda.device_of(labels):
                self._graphs[key] = self._captured(trained, *inputs)
        except RuntimeError as error:
            self._has_failed = True
            self._graphs.clear()
            LOG.warning(
                "The training step cannot run as a CUDA graph (%s). It runs op by op, which is "
                "right but slower; fit.cuda_graph=false does so without trying.",
                one_line(error)[:200],
            )

    def _captured(self, trained: Tensors, features: Tensors, labels: Tensor) -> _Graph:
        run = partial(self._gradient_and_results, trained, features, labels)
        if self._stream is None:
            self._stream, self._pool = torch.cuda.Stream(), torch.cuda.graph_pool_handle()
        # The libraries set up their workspaces for a stream on its first use, outside the capture.
        with self._undone(), self._on_own_stream(), _never_waiting():
            expected = run()
        graph = torch.cuda.CUDAGraph()
        options = {"pool": self._pool, "stream": self._stream, "capture_error_mode": "thread_local"}
        with self._undone(), torch.cuda.graph(graph, **options):
            outputs = run()
        with self._undone():
            graph.replay()
        for new, old in zip(outputs, expected, strict=True):
            if not (new - old).norm() <= _TOLERANCE * old.norm():
                raise _Unsafe("a replay gives other values")
        return _Graph(features, labels, graph.replay, outputs[0], outputs[1:])

    def _gradient_and_results(
        self, trained: Tensors, features: Tensors, labels: Tensor
    ) -> list[Tensor]:
        # The parameters' own places in autograd belong to the default stream, which no capture may
        # touch. These share their memory.
        leaves = {key: parameter.detach().requires_grad_() for key, parameter in trained.items()}
        loss, *others = torch.func.functional_call(self._calling, leaves, (features, labels))
        with torch.autocast("cuda", enabled=False):
            gradients = torch.autograd.grad(loss, list(leaves.values()))
        return [torch.cat([part.flatten() for part in gradients]), loss.detach(), *others]

    @contextmanager
    def _on_own_stream(self) -> Iterator[None]:
        usual = torch.cuda.current_stream()
        self._stream.wait_stream(usual)
        try:
            with torch.cuda.stream(self._stream):
                yield
        finally:
            usual.wait_stream(self._stream)

    @contextmanager
    def _undone(self) -> Iterator[None]:
        """A trial leaves running statistics and random numbers as it found them."""
        saved = [(buffer, buffer.clone()) for buffer in self._calling.buffers()]
        random_state = torch.cuda.get_rng_state()
        try:
            yield
        finally:
            for buffer, values in saved:
                buffer.copy_(values)
            torch.cuda.set_rng_state(random_state)
