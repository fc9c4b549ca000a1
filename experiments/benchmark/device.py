"""Kernels, a training step and prediction on one device, beside plain PyTorch and the CPU."""

import copy
import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
import torch
from harness import SFREQ, TIMES, Bench, agreement, heading, ms, row, use_threads, with_backward
from torch import Tensor

from eegtorch import functional as F, models, nn
from eegtorch._channels import TEN_TWENTY
from eegtorch.data import Pipeline, Preprocessing, Recording, Windowing
from eegtorch.kernels import _backends, _fallback, can_capture, without_compiler
from eegtorch.workflows import predict

BATCH, RECORDINGS, SECONDS = 64, 12, 120
FITS, WARM_STEPS = 4, 3
Call = Callable[[], Any]


@contextmanager
def plain_pytorch() -> Iterator[None]:
    def unfused(_: str, name: str, *arguments: Any) -> Any:
        return _backends.plain(name)(*arguments)

    with without_compiler(), mock.patch.object(_fallback, "run_fused", unfused):
        yield


def measure(name: str, backward: bool, bench: Bench) -> Call:
    layer, x = nn.Connectivity(name, SFREQ, ["alpha", "beta"]), bench.raw()
    if not backward:
        return lambda: layer(x)
    gradient = with_backward(layer, x)

    def both_ways() -> None:
        """``doctor`` checks the gradients, on signals that keep off the kink of abs."""
        gradient()

    return both_ways


def matrix_logarithm(bench: Bench) -> Call:
    matrices = F.cross_spectra(bench.raw(512, len(TEN_TWENTY)), SFREQ, ["beta"])
    return lambda: F.tangent_space(matrices, shrinkage=0.1)


def random_network(architecture: str, calibrated: bool) -> models.Network:
    layout = {"ch_names": TEN_TWENTY, "sfreq": SFREQ, "n_times": TIMES}
    spec = models.NetworkSpec(architecture=architecture, classes=("a", "b", "c"), **layout)
    torch.manual_seed(0)
    network = models.build(spec, calibrated=calibrated)
    for parameter in network.parameters():  # Linear heads start at zero.
        parameter.data += 0.003 * torch.randn_like(parameter)
    return network


def training_step(
    architecture: str, bench: Bench, windows: int = BATCH, may_capture: bool = False
) -> Call:
    """Of the heads on cached features, as ``train`` takes it. It has no result to compare."""
    network = random_network(architecture, True).to(bench.device)
    with torch.no_grad():
        features = network.features(network.summarize(1e-5 * bench.raw(windows, len(TEN_TWENTY))))
    labels, solved = torch.arange(windows, device=bench.device) % 3, network.convex_heads()
    for name, head in solved.items():
        features[name] = head.requires_grad_(False)(features[name])
    options = {"by_subject": True, "fine_tune": False, "pace": 1, "may_capture": may_capture}
    module = models.WindowClassifier(models.CachedHeads(network, 1000, solved=solved, **options))
    module.to(bench.device).log = lambda *_, **__: None  # There is no trainer.
    # It must not learn the one batch by heart, or its gradients would become slow subnormals.
    optimizer = torch.optim.Adam(module.parameters(), lr=1e-9, foreach=True)

    def step() -> None:
        module.training_step((features, labels), 1).backward()
        optimizer.step()
        optimizer.zero_grad()

    for _ in range(WARM_STEPS):
        step()
    return step


def several_fits(bench: Bench) -> None:
    """Fits that shared their weights too would be quicker still, so "as one batch" is a bound."""
    columns = "one after another", f"{FITS} as one batch", "a core each"
    heading(f"A step of {BATCH} windows, ms for each fit", "model", *columns)
    for name in ("hermitian", "temporal"):
        one, all_at_once = (training_step(name, bench, n * BATCH) for n in (1, FITS))
        alone, batched = bench.in_turns(one, all_at_once)
        with use_threads(1):
            (on_a_core,) = bench.in_turns(one)
        row(name, ms(alone), ms(batched / FITS), ms(on_a_core / bench.threads))


def prediction(folder: Path, bench: Bench) -> Call:
    network = random_network("temporal", False)
    steps = Preprocessing(channels=TEN_TWENTY, sfreq=SFREQ, fmin=0.5)
    pipeline = Pipeline(steps, Windowing(duration=TIMES / SFREQ)).to_dict()
    model = models.TrainedModel(network, copy.deepcopy(network), pipeline, "window").eval()
    signals = 1e-5 * bench.raw(RECORDINGS, len(TEN_TWENTY), SECONDS * SFREQ).cpu().double().numpy()
    recordings = [
        Recording(x, SFREQ, list(TEN_TWENTY), name=f"sub-{k}") for k, x in enumerate(signals)
    ]
    devices = 1 if bench.device.index is None else [bench.device.index]
    trainer = {"accelerator": bench.device.type, "devices": devices}

    def call() -> Tensor:
        path = predict(model, recordings, folder, trainer=trainer, overwrite=True)
        return torch.tensor(pd.read_csv(path)["p_a"].to_numpy())

    return call


def compare(bench: Bench) -> None:
    logging.getLogger("eegtorch").setLevel(logging.ERROR)
    on_cpu, device = replace(bench, device=torch.device("cpu")), bench.device.type
    columns = "eegtorch, ms", "plain PyTorch, ms", "ratio", "on the CPU, ms", "ratio", "difference"
    heading("One device beside plain PyTorch and the CPU", "work", *columns)
    with tempfile.TemporaryDirectory() as scratch:
        works: dict[str, Callable[..., Call]] = {
            "raw to wPLI, two bands": partial(measure, "wpli", False),
            "the same with backward": partial(measure, "wpli", True),
            "raw to PLV, with backward": partial(measure, "plv", True),
            "raw to CPCC": partial(measure, "cpcc", False),
            "tangent space, 512 matrices of 19 channels": matrix_logarithm,
            f"a step of `hermitian`, {BATCH} windows": partial(training_step, "hermitian"),
            f"a step of `temporal`, {BATCH} windows": partial(training_step, "temporal"),
            f"`predict`, {RECORDINGS} recordings of {SECONDS} s": partial(
                prediction, Path(scratch, "out")
            ),
        }
        for name, work in works.items():
            ours, of_cpu = work(bench), work(on_cpu)
            fused, found = bench.seconds(ours), ours()
            with plain_pytorch():
                plain, expected = bench.seconds(ours), of_cpu()
            cpu = fused if device == "cpu" else on_cpu.seconds(of_cpu)
            difference = "" if found is None else f"{agreement(found, expected, 1e-3):.0e}"
            ratios = f"{plain / fused:.1f}x", f"{cpu / fused:.1f}x"
            row(name, ms(fused), ms(plain), ratios[0], ms(cpu), ratios[1], difference)
            if name.startswith("a step") and can_capture(bench.device):
                graph = bench.seconds(work(bench, may_capture=True))
                ratios = f"{plain / graph:.1f}x", f"{cpu / graph:.1f}x"
                row("the same as a CUDA graph", ms(graph), "", ratios[0], "", ratios[1], "")
    print("\nThe difference is the largest from plain PyTorch on the CPU.")
