"""A network as a function of its named features."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from eegtorch.models._explaining import layers
from eegtorch.models._explaining.axes import joined
from eegtorch.models._explaining.built_in import channels_after, front_names, head_names
from eegtorch.models._explaining.layers import Call
from eegtorch.models._fronts import Calibration
from eegtorch.models._network import Network, Tensors
from eegtorch.models._signal_fronts import WindowFront

_PROBE_WINDOWS, _TYPICAL_VOLTS = 3, 1e-5


@contextmanager
def _replacing(modules: Sequence[nn.Module], replace: Callable[[Call], Tensor]) -> Iterator[None]:
    """Within it, the modules give what ``replace`` makes of their calls."""

    def hook(layer: nn.Module, args: tuple, keywords: dict[str, Any], output: Tensor) -> Tensor:
        signal = [*args, *keywords.values()][0]
        # A frozen layer may be called without gradients, and the next step may work in place.
        with torch.enable_grad():
            return replace(Call(layer, signal, output)).clone()

    with ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_hook(hook, with_kwargs=True))
        yield


class NamedFeatures:
    """The last named values on each way from the window to the outputs.

    They are the front ends' features and the outputs of layers in the heads. Set together, they
    decide the outputs; so what a head takes past its named layers falls to its front end.
    ``names`` has a table for each tensor that ``of`` gives, with a row for each entry.
    """

    def __init__(self, network: Network, calibration: Calibration | None) -> None:
        self.network, self.calibration = network, calibration
        self._branch_of: dict[nn.Module, str] = {}
        self._built_in: dict[nn.Module, list[pd.DataFrame]] = {}
        self._users: dict[nn.Module, str] = {}  # with the names of their front ends
        for branch, front in network.fronts().items():
            heads = list(network.get_submodule(f"branches.{branch}.heads").children())
            for k, head in enumerate(heads):
                if isinstance(front, WindowFront):
                    self._add_users_layers(head, branch)
                for layer, names in head_names(head, network.spec).items():
                    self._built_in[layer] = names
                    self._branch_of[layer] = f"{branch} {k + 1}" if len(heads) > 1 else branch
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            self._probe()

    @property
    def users_scale(self) -> float | None:
        """The factor on the windows of an uncalibrated network that the user wrote or trained.

        It is None for the others, in which all zeros stand for the training set's mean features.
        """
        fronts = [f for f in self.network.fronts().values() if isinstance(f, WindowFront)]
        if self.network.spec.input_scale is None and fronts:
            return float(fronts[0].whitener[0, 0])
        return self.network.spec.input_scale

    def _add_users_layers(self, head: nn.Module, branch: str) -> None:
        for path, layer in head.named_modules(prefix=branch):
            if layers.is_one_of(layer, (*layers.MEASURING_LAYERS, *layers.FILTER_BANKS)):
                self._users[layer], self._branch_of[layer] = branch, path

    def _front_features(self, x: Tensor) -> Tensors:
        return self.network.features(self.network.summarize(x), self.calibration)

    def _calls(self, features: Tensors) -> list[Call]:
        calls: list[Call] = []

        def keep(call: Call) -> Tensor:
            calls.append(call)
            return call.output

        with _replacing(list(self._branch_of), keep):
            self.network.classify({k: v.clone() for k, v in features.items()}, self.calibration)
        return calls

    def _probe(self) -> None:
        """Follow noise through the network, to see which layers it uses, and on what."""
        spec, fronts = self.network.spec, self.network.fronts()
        noise = _TYPICAL_VOLTS * torch.randn(_PROBE_WINDOWS, spec.n_channels, spec.n_times)
        features = {k: v.detach().requires_grad_() for k, v in self._front_features(noise).items()}
        calls = self._calls(features)
        banks = [call for call in calls if layers.is_one_of(call.layer, layers.FILTER_BANKS)]
        self.names, self._places = list(front_names(self.network).values()), list[int]()
        for place, call in enumerate(calls):
            if call.layer in self._built_in:
                names = joined(self._built_in[call.layer])
            elif layers.is_one_of(call.layer, layers.FILTER_BANKS):
                continue
            elif call.signal.ndim < 3 or len(call.signal) != _PROBE_WINDOWS:
                continue  # Its first axis is not the windows, so no entry is one window's.
            else:
                branch = self._users[call.layer]
                front = fronts[branch]
                assert isinstance(front, WindowFront)
                front_channels = channels_after(front, spec)
                channels = layers.channels_of(call.signal, features[branch], front_channels)
                names = layers.layer_names(call, channels, banks, spec.n_times / spec.sfreq)
            self.names.append(names.assign(branch=self._branch_of[call.layer]))
            self._places.append(place)

    @torch.no_grad()
    def of(self, x: Tensor) -> list[Tensor]:
        features = self._front_features(x)
        calls = self._calls(features)
        return [*features.values(), *(calls[place].output for place in self._places)]

    def outputs(self, values: Sequence[Tensor]) -> Tensor:
        """The logits, or the number, with the features at these ``values``."""
        branches = list(self.network.fronts())
        features = {name: values[k].clone() for k, name in enumerate(branches)}
        given, n_calls = dict(zip(self._places, values[len(branches) :], strict=True)), 0

        def replace(call: Call) -> Tensor:
            nonlocal n_calls
            n_calls += 1
            return given.get(n_calls - 1, call.output)

        with _replacing(list(self._branch_of), replace):
            return self.network.classify(features, self.calibration)
