import subprocess
import sys

import pytest
import torch
from measure_cases import DEVICES

from eegtorch.kernels import _ops
from eegtorch.kernels._recursion import all_pole
from eegtorch.kernels._terms import LAG, PRODUCT


# opcheck itself reads .grad of its copies of the arguments.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("device", DEVICES)
def test_opcheck(device):
    z = torch.randn(2, 3, 17, 2, device=device)
    gain, weights = _ops.channel_gain(z), torch.randn(2, 2, 3, 3, device=device)
    live, means = z.clone().requires_grad_(), _ops.pair_means(z, gain, PRODUCT, 0.0)
    feedback = torch.tensor([[1, -0.5, 0.25]] * 3, device=device)
    for op, arguments in [
        (_ops.channel_gain, (z,)),
        (_ops.phasors, (live, gain)),
        (_ops.phasor_gradient, (z, gain, torch.randn_like(z))),
        (_ops.pair_means, (live, gain, LAG, 0.0)),
        (_ops.pair_means, (live, gain, PRODUCT, 0.0)),
        (_ops.pair_gradient, (z, gain, weights, LAG, 0.0)),
        (_ops.correlations, (means.clone().requires_grad_(), 1e-4 * gain, True)),
        (_ops.correlation_gradient, (means, 1e-4 * gain, weights.movedim(1, -1), False)),
        (all_pole, (z[..., 0].clone().requires_grad_(), feedback)),
    ]:
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


BROKEN_TORCHAUDIO = """
import pytest, torch
from eegtorch import functional as F, nn

x = torch.randn(3, 400)
assert nn.MultiConnectivity(["wpli", "coherence", "granger"], 100, "alpha")(x).isfinite().all()
for call in (lambda: F.butterworth(x, 100, "alpha"), lambda: nn.Resample(100, 50)(x)):
    with pytest.raises(ImportError, match="needs torchaudio.*libcudart.*same index"):
        call()
"""


def test_only_two_ops_need_torchaudio(tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise OSError('libcudart.so: cannot open')")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n{BROKEN_TORCHAUDIO}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_the_layers_loads_no_compiler():
    code = "import sys, eegtorch.nn; assert not {'torch._dynamo', 'numba'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)
