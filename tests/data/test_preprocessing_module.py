"""The torch module against SciPy and MNE, and against the NumPy steps that training uses."""

import os
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from scipy import signal

from eegtorch import InputError
from eegtorch._channels import TEN_TWENTY
from eegtorch.data import (
    Entry,
    Event,
    Pipeline,
    Preprocessing,
    PreprocessingModule,
    Recording,
    Windowing,
    prepare,
    preprocess,
    read,
    read_in_parts,
)
from eegtorch.data._preprocessing import filters

NAMES = list(TEN_TWENTY[:12])
DELAYS = {name: 2e-4 * k for k, name in enumerate(NAMES)}
EVERYTHING = {"skew": DELAYS, "sfreq": 160, "notch": 50, "fmin": 0.5, "fmax": 40}
SETTINGS = [
    {},
    {"skew": DELAYS},
    {"sfreq": 160},
    {"sfreq": 640},
    {"notch": 50},
    {"fmax": 30},
    {"fmin": 0.05},
    {"reference": "laplacian"},
    {"channels": ["O1", "C3", "Fz", "Cz"], "fill_missing": True, "reference": "average"},
    {**EVERYTHING, "channels": NAMES[::-1], "reference": "local"},
]


def volts(n_times, seed=0):
    """With the offsets and the drift of a DC-coupled amplifier."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 1e-5, (len(NAMES), n_times))
    return x + 0.1 * x.cumsum(1) + rng.normal(0, 2e-2, (len(NAMES), 1))


def applied(settings, x, sfreq):
    return PreprocessingModule(settings, NAMES, sfreq)(torch.tensor(x)).numpy()


def assert_close(found, expected):
    """To a millionth of the EEG's size."""
    assert found.shape == expected.shape
    scale = max(1e-5, 1e-3 * abs(expected).max())
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * scale)


@pytest.mark.parametrize("n_times", [2, 31, 32, 33, 400, 751, 20_000])
def test_the_band_pass_is_scipys(n_times):
    x = volts(n_times)
    parts = [signal.butter(4, *edge, fs=250, output="sos") for edge in ((1, "high"), (40, "low"))]
    sections, padding = np.vstack(parts), min(750, n_times - 1)
    both_ways = signal.sosfiltfilt(sections, x, padtype="even", padlen=padding)
    assert_close(applied(Preprocessing(fmin=1, fmax=40), x, 250), both_ways)
    start = signal.sosfilt_zi(sections)[:, None] * x[:, :1]
    forwards = signal.sosfilt(sections, x, zi=start)[0]
    assert_close(applied(Preprocessing(fmin=1, fmax=40, causal=True), x, 250), forwards)


def test_the_reference_is_mnes():
    raw = mne.io.RawArray(volts(300), mne.create_info(NAMES, 100, "eeg"), verbose="error")
    module = PreprocessingModule(Preprocessing(reference="average"), NAMES, 100, bads=["F7"])
    found = module(torch.tensor(raw.get_data())).numpy()
    raw.info["bads"] = ["F7"]
    assert_close(found, raw.set_eeg_reference(verbose="error").get_data())


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("steps", SETTINGS, ids=lambda steps: "+".join(steps))
def test_it_equals_the_steps_of_training(steps, causal):
    settings = Preprocessing(**steps, causal=causal)
    for n_times in (5, 3001):
        recording = Recording(volts(n_times), 500.0, NAMES)
        assert_close(applied(settings, recording.data, 500), preprocess(recording, settings).data)


@pytest.mark.parametrize("sfreq", [95, 128, 159.99, 161, 512, 1000.4, 2048, 16384])
def test_any_rate(sfreq):
    settings, recording = Preprocessing(sfreq=160), Recording(volts(25_001), sfreq, NAMES)
    module = PreprocessingModule(settings, NAMES, sfreq)
    assert_close(module(torch.tensor(recording.data)).numpy(), preprocess(recording, settings).data)
    assert sum(buffer.nbytes for buffer in module.buffers()) < 2**25


def test_a_batch_has_gradients():
    module = PreprocessingModule(Preprocessing(**EVERYTHING, reference="average"), NAMES, 250)
    x = torch.randn(2, 3, len(NAMES), 70, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(module(x)[1, 2], module(x[1, 2]))
    assert torch.autograd.gradcheck(module, x, fast_mode=True)


def test_casts_and_autocast_leave_the_filters_exact():
    module = PreprocessingModule(Preprocessing(**EVERYTHING), NAMES, 500)
    x = torch.tensor(volts(2000)).float()
    expected = module(x)
    with torch.autocast("cpu"):
        assert torch.equal(module.half()(x), expected)
    assert expected.dtype == torch.float32


@pytest.mark.parametrize("baseline", [True, (0.1, 0.5)])
def test_the_baseline(baseline):
    settings, x = Preprocessing(baseline=baseline), volts(1000)
    expected = prepare(Entry(Recording(x, 100.0, NAMES), "a"), Pipeline(settings)).data
    windows = torch.tensor(x).unfold(1, 400, 400).movedim(1, 0)
    assert_close(PreprocessingModule(settings, NAMES, 100).without_baseline(windows), expected)


@pytest.mark.parametrize(
    ("steps", "name"),
    [
        ({"ica": "eog"}, "ica"),
        ({"interpolate": True}, "interpolate"),
        ({"skew": "auto"}, "skew"),
        ({"skew": "auto", "causal": True}, "skew"),
    ],
)
def test_fitted_steps_are_refused(steps, name):
    with pytest.raises(InputError, match=f"preprocess.{name} is fitted"):
        PreprocessingModule(Preprocessing(**steps), NAMES, 250)


def test_a_wrong_shape_is_refused():
    with pytest.raises(InputError, match="12 channels"):
        PreprocessingModule(Preprocessing(), NAMES, 250)(torch.zeros(100, 12).float()[:, :5])


@pytest.mark.parametrize("causal", [False, True])
def test_prediction_gets_the_windows_of_training_from_a_flawed_recording(causal):
    x = volts(30_000)
    x[3], x[5, 9000:13_000], x[7, 20_300] = 0, x[5, 9000], np.nan
    x[1, 25_000] += 1e-2
    recording = Recording(x, 500.0, NAMES, (Event(30, 1, "BAD_blink"),), bads=("Fz",))
    settings = Preprocessing(
        **EVERYTHING, reference="average", reject=5e-4, baseline=True, causal=causal
    )
    entry, pipeline = Entry(recording, "a"), Pipeline(settings, Windowing(duration=2))
    (part,), expected = read_in_parts(entry, pipeline), prepare(entry, pipeline)
    assert part.stretches.steps is not None
    found = part.cut(dtype=float)
    assert len(expected.dropped) == 3
    assert found.dropped == expected.dropped
    np.testing.assert_allclose(found.data, expected.data, rtol=0, atol=1e-6 * expected.data.std())
    assert not found.data[:, 3].any()
    assert (np.ptp(found.data[:, 5], axis=-1) == 0).sum() == 4  # from 18 to 26 s


@pytest.mark.skipif("EEGTORCH_TEST_DATA" not in os.environ, reason="needs the real recordings")
def test_on_real_eeg():
    recording = read(next(Path(os.environ["EEGTORCH_TEST_DATA"], "eegmat").glob("*01_2.edf")))
    settings = Preprocessing(sfreq=160, notch=50, fmin=1, reference="average")
    module = PreprocessingModule(settings, recording.ch_names, recording.sfreq)
    assert_close(module(torch.tensor(recording.data)).numpy(), preprocess(recording, settings).data)


@pytest.mark.parametrize(("sfreq", "fmin", "fmax"), [(160, 8, 30), (2048, 0.05, 1000), (500, 1, 2)])
def test_the_filters_are_designed_as_scipys(sfreq, fmin, fmax):
    mains = [k for k in range(1, 11) if 50 * k < sfreq / 2]
    parts = [np.hstack(signal.iirnotch(50 * k, 30 * k, fs=sfreq)) for k in mains]
    parts += [signal.butter(4, *e, fs=sfreq, output="sos") for e in ((fmin, "high"), (fmax, "low"))]
    found = filters.filter_sections(Preprocessing(notch=50, fmin=fmin, fmax=fmax), sfreq)
    hz = np.geomspace(0.01, sfreq / 2, 2000)
    gains = [signal.freqz_sos(sos, hz, fs=sfreq)[1] for sos in (found, np.vstack(parts))]
    np.testing.assert_allclose(*gains, rtol=0, atol=1e-7)


def test_the_resampler_is_designed_as_scipys():
    expected = signal.firwin(81, 1 / 4, window=("kaiser", 5.0))
    np.testing.assert_allclose(filters.resampling_taps(1, 4), expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(
    "steps", [{"fmin": 0.05, "notch": 50}, {"fmin": 1, "sfreq": 160, "reference": "average"}]
)
def test_float32_is_right_to_a_millionth_of_the_drift(steps, causal):
    x = volts(100_000) + np.linspace(0, 1e-3, 100_000)
    entry = Entry(Recording(x, 2048.0, NAMES), "a")
    pipeline = Pipeline(Preprocessing(**steps, causal=causal))
    (part,) = read_in_parts(entry, pipeline)
    expected, drift = prepare(entry, pipeline).data, np.ptp(x, axis=1).max()
    np.testing.assert_allclose(part.cut().data, expected, rtol=0, atol=1e-6 * drift)
