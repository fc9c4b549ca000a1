"""Plain ``torch.onnx.export`` of networks with our layers, run in ONNX Runtime."""

import numpy as np
import pytest
import scipy
import torch
from measure_cases import BANDS, SFREQ
from random_models import mixed_noise, random_model

from eegtorch import InputError, functional, nn
from eegtorch.kernels import Split, onnx_forms
from eegtorch.models._architectures import ARCHITECTURES

WITHOUT_A_FORM = ("partial_coherence", "pdc", "dtf", "mic", "cacoh")


def windows(count, n_times):
    """One has a flat channel, one is all flat, and one has an offset."""
    x = torch.tensor(mixed_noise(count * n_times, 1, sfreq=1)).float()
    x = x.unfold(1, n_times, n_times).movedim(1, 0).contiguous()
    x[1, 2], x[2], x[3] = 0, 0, x[3] + 1e-4
    return x


class UsersNetwork(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Conv1d(4, 4, 1, bias=False)
        self.layers = torch.nn.ModuleList(
            [
                nn.Connectivity("wpli", SFREQ, BANDS, learn_bands=True),
                nn.MultiConnectivity(["plv", "abs_cpcc", "im_cpcc"], SFREQ, BANDS),
                nn.BandPower(SFREQ, BANDS, relative=True),
                nn.PowerRatio(SFREQ, "alpha", "theta", window=("tukey", 0.25)),
            ]
        )
        self.cpcc = nn.Connectivity("cpcc", SFREQ, BANDS)

    def forward(self, x):
        found = [layer(self.mix(x)) for layer in self.layers] + [self.cpcc(x).imag]
        return torch.cat([values.flatten(1) for values in found], 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::(torch|onnxscript|copyreg)")
def test_a_users_network_takes_any_batch(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    network, x, path = UsersNetwork().eval(), windows(5, 400), tmp_path / "network.onnx"
    torch.onnx.export(network, (x[:2],), path, dynamic_shapes=({0: "batch"},), verbose=False)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for batch in (x, x[:1]):
        (found,) = session.run(None, {"x": batch.numpy()})
        np.testing.assert_allclose(found, network(batch).detach(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("norm", [None, "forward", "ortho"])
@pytest.mark.parametrize(("length", "n"), [(64, 64), (641, 641), (1280, 1280), (300, 2001), (9, 6)])
def test_the_transforms_are_numpys(length, n, norm):
    real, imag = torch.randn(2, 3, length, dtype=torch.float64)
    z = real.numpy() + 1j * imag.numpy()
    with onnx_forms():
        found = {
            name: getattr(torch.fft, name)(torch.complex(real, imag), n, norm=norm)
            for name in ("fft", "ifft", "irfft")
        }
        found["rfft"] = torch.fft.rfft(real, n, norm=norm)
    for name, values in found.items():
        if isinstance(values, Split):
            values = torch.complex(values.real, values.imag)
        expected = getattr(np.fft, name)(z.real if name == "rfft" else z, n, norm=norm)
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("condition", [1, 1e3, 1e7])
def test_the_matrix_functions_are_scipys(condition):
    vectors = scipy.stats.unitary_group.rvs(19, random_state=0)
    matrix = 1e-10 * vectors * np.geomspace(1, condition, 19) @ vectors.conj().T
    root = scipy.linalg.sqrtm(matrix)
    with onnx_forms():
        split = torch.complex(torch.tensor(matrix.real), torch.tensor(matrix.imag))
        found = [functional.matrix_log(split)]
        found += [functional.matrix_power(split, power) for power in (0.5, -0.5)]
    logarithm = vectors * np.log(1e-10 * np.geomspace(1, condition, 19)) @ vectors.conj().T
    for values, expected in zip(found, (logarithm, root, np.linalg.inv(root)), strict=True):
        whole = torch.complex(values.real, values.imag)
        np.testing.assert_allclose(whole, expected, rtol=0, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("name", sorted(set(functional.MEASURES.built_in) - {"tangent"}))
@torch.no_grad()
def test_every_measure_has_a_real_form_or_is_refused(name):
    options = {"measures": [name], "bands": ["alpha", "beta"]}
    if functional.MEASURES[name].kind == "group":
        options["groups"] = {"left": ["C3", "Cz"], "right": ["C4", "Pz"]}
    model, x = random_model("linear", options, duration=4, calibrated=False), windows(5, 512)
    if name in WITHOUT_A_FORM:
        with onnx_forms(), pytest.raises(InputError, match=r"ONNX has no form of the step \w+"):
            model(x)
        return
    with onnx_forms():
        found = model(x)
    torch.testing.assert_close(found, model(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("architecture", sorted(ARCHITECTURES.built_in))
@torch.no_grad()
def test_every_architecture_has_a_real_form(architecture):
    model, x = random_model(architecture), windows(12, 256)
    network = model.calibrated
    with onnx_forms():
        found = network(x, network.calibrate(network.summarize(x))[0])
    torch.testing.assert_close(found, model(x, model.calibrate(x)), atol=1e-3, rtol=0)
