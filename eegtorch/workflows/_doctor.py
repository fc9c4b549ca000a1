"""What is installed, which devices there are, and whether the kernels are right on each."""

import math
import os
import platform
import shutil
from collections.abc import Callable, Iterator
from importlib import metadata

import torch

from eegtorch import __version__, kernels
from eegtorch._errors import MissingExtraError
from eegtorch._resources import usable_device
from eegtorch._wording import LOG, counted

_PACKAGES = ("torchaudio", "triton", "numba", "numpy", "scipy", "lightning", "hydra-core", "mne")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _versions() -> dict[str, str]:
    return {
        "eegtorch": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "torch": str(torch.__version__),
        "CUDA": torch.version.cuda or "not in this build of torch",
        **{package: _version(package) for package in _PACKAGES},
    }


def _described(device: torch.device) -> str:
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        return f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"
    if device.type != "cpu":
        return "plain PyTorch only"
    return f"{kernels.cpu_vectors()}, {counted(torch.get_num_threads(), 'thread')}"


def _remarks() -> Iterator[str]:
    try:
        kernels.torchaudio_functional("Causal filtering and resampling in layers")
    except MissingExtraError as error:
        yield str(error)
    if not torch.cuda.is_available():
        hidden = os.environ.get("CUDA_VISIBLE_DEVICES")
        yield (
            "PyTorch sees no GPU"
            + (f" (CUDA_VISIBLE_DEVICES={hidden})" if hidden is not None else "")
            + "."
        )
        return
    if not kernels.has_triton():
        yield "Without Triton, a GPU runs plain PyTorch, which is right but slower."
    elif not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        yield "Triton needs a C compiler, and finds none; install gcc, or set CC."
    if kernels.has_faulty_cusolver():
        yield "This CUDA's complex64 eigh may be wrong, so eegtorch calls it in complex128."


def _row(verdict: kernels.Verdict) -> str:
    name, error, fused, plain, failure = verdict
    if failure:
        return f"  {name:<30}FAILED  {failure[:300]}"
    state = "ok" if verdict.ok else "WRONG"
    size = f"{error:.0e}" if math.isfinite(error) else "NaN"
    return f"  {name:<30}{state:<8}{size:>6}{fused:>10.3f}{plain:>10.3f}{plain / fused:>8.1f}x"


def doctor(
    *, device: str | torch.device | None = None, show: Callable[[str], None] = print
) -> bool:
    """Report what is installed, and check and time every kernel on each device.

    Each kernel's result is held against the reference in plain PyTorch.

    Parameters
    ----------
    device : str or torch.device, optional
        The one to check; by default each GPU and the CPU.
    show : callable
        Gets the report, line by line.

    Returns
    -------
    bool
        Whether all kernels ran and were right.

    Notes
    -----
    Kernels compile on their first use, which can take a few minutes in all. Other work on the
    machine distorts the times.

    Examples
    --------
    ``doctor()`` prints the whole report, which takes several seconds. A device that cannot be used
    is refused at once:

    >>> from eegtorch import InputError
    >>> from eegtorch.workflows import doctor
    >>> try:
    ...     doctor(device="meta")
    ... except InputError as error:
    ...     print(str(error).split(" (")[0])
    device=meta cannot be used
    """
    gpus = [f"cuda:{k}" for k in range(torch.cuda.device_count() * torch.cuda.is_available())]
    devices = [usable_device(name) for name in ([*gpus, "cpu"] if device is None else [device])]
    hardware = {str(each_device): _described(each_device) for each_device in devices}
    for name, text in (_versions() | hardware).items():
        show(f"{name:<12}{text}")
    for remark in _remarks():
        show(remark)
    LOG.info("Kernels compile on their first use, which can take a few minutes in all.")
    faults = 0
    for each_device in devices:
        show(
            "\n{}: {} windows x {} channels x {} samples".format(
                each_device, *kernels.timed_shape(each_device)
            )
        )
        show(f"  {'kernel':<38}{'error':>6}{'ms':>10}{'plain, ms':>10}{'ratio':>9}")
        for verdict in kernels.examine(each_device):
            faults += not verdict.ok
            show(_row(verdict))
    show(
        f"\n{counted(faults, 'check')} failed." if faults else "\nAll kernels match the reference."
    )
    return not faults
