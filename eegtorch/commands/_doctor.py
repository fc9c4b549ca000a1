"""Show versions and devices, and check and time the kernels on each.

usage: eegtorch doctor [device=cpu|cuda|cuda:N]

Run it first on a GPU server. Each kernel and each gradient is compared with plain PyTorch in
float64 on the CPU, and timed beside plain PyTorch on its own device. The exit code is 1 if any
is wrong or does not run.

examples:
  eegtorch doctor
  eegtorch doctor device=cuda:1
"""

from functools import partial

from eegtorch.commands._shared import Config


def run(config: Config) -> int:
    from eegtorch.workflows import doctor

    return 0 if config.call(doctor, show=partial(print, flush=True)) else 1
