import json

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from eegtorch import InputError, data, functional
from eegtorch._channels import TEN_TWENTY
from eegtorch.data import CausalPreprocessor, Entry, Pipeline, Preprocessing, Recording, Windowing
from eegtorch.workflows import connectivity, stream

NAMES, SFREQ = list(TEN_TWENTY[:12]), 160
DELAYS = np.random.default_rng(1).permutation(12) / 12 / SFREQ


def conducted(delays=0 * DELAYS, seconds=40):
    """Sources below 60 Hz that reach every sensor at once, and are sampled late by ``delays``."""
    rng, n = np.random.default_rng(0), seconds * SFREQ
    hz = np.fft.rfftfreq(n, 1 / SFREQ)
    sources = np.fft.rfft(rng.normal(size=(30, n))) * (hz < 60)
    spectra = rng.uniform(0, 1, (12, 30)) ** 4 @ sources
    x = np.fft.irfft(spectra * np.exp(2j * np.pi * hz * delays[:, None]), n)
    return Recording(1e-5 * x, SFREQ, NAMES)


def gamma_wpli(x):
    return float(functional.connectivity(torch.tensor(x), SFREQ, "gamma", measure="wpli").mean())


def in_chunks(steps, x, size):
    parts = [steps.push(x[:, k : k + size]) for k in range(0, x.shape[1], size)]
    return np.hstack([*parts, steps.flush()])


@pytest.mark.parametrize("skew", [DELAYS, dict(zip(NAMES[::-1], DELAYS[::-1], strict=True))])
def test_stated_delays_give_the_signal_back(skew):
    steps = Preprocessing(skew=skew, channels=NAMES[5:1:-1])
    found = data.preprocess(conducted(DELAYS), steps).data
    assert_allclose(found[:, 12:-12], conducted().data[5:1:-1, 12:-12], atol=3e-8)


def test_skew_is_found_named_and_removed_and_none_is_invented():
    skewed, true = conducted(DELAYS), conducted()
    assert gamma_wpli(skewed.data) > 5 * gamma_wpli(true.data)
    auto = Preprocessing(skew="auto")
    assert gamma_wpli(data.preprocess(skewed, auto).data) < 1.2 * gamma_wpli(true.data)
    assert_array_equal(data.preprocess(true, auto).data, true.data)
    found = connectivity([skewed, true], bands=["gamma"], phase=False)
    assert_allclose(found.quality["skew_ms"], [1e3 * DELAYS.max(), np.nan], rtol=0.03)
    assert ["skew=auto" in note and "recording 2" not in note for note in found.notes] == [True]
    assert not connectivity(skewed, bands=["gamma"], phase=False, preprocessing=auto).notes


def test_a_true_lag_is_not_taken_for_skew():
    assert not data.quality_of(Entry(conducted(8 * DELAYS), "a"), Preprocessing())[0].skew


@pytest.mark.parametrize("size", [1, 37, 6400])
def test_live_skew_equals_offline_and_is_late_only_if_causal(size):
    x, offline = conducted(DELAYS, 4), Preprocessing(skew=DELAYS)
    expected = data.preprocess(x, offline).data
    assert_allclose(in_chunks(CausalPreprocessor(offline, NAMES, SFREQ), x.data, size), expected)
    causal = CausalPreprocessor(Preprocessing(skew=DELAYS, causal=True), NAMES, SFREQ)
    late = round(causal.delay * SFREQ)
    assert_allclose(in_chunks(causal, x.data, size)[:, late:], expected[:, :-late])


def test_live_auto_learns_whatever_the_chunks():
    steps, x = Preprocessing(skew="auto", causal=True), conducted(DELAYS).data
    a, b = (in_chunks(CausalPreprocessor(steps, NAMES, SFREQ), x, size) for size in (53, 6400))
    assert_allclose(a, b)
    assert gamma_wpli(a[:, 3300:]) < 0.3 * gamma_wpli(a[:, :3100])


def test_eegmmidb_knows_its_delays(real_data):
    whole = data.read(real_data / "eegmmidb/S001/S001R01.edf")
    corpus = data.eegmmidb(real_data / "eegmmidb-19ch", subjects=[1])
    assert corpus.skew == {name: k / 64 / 160 for k, name in enumerate(whole.ch_names)}
    mended = data.preprocess(whole, Preprocessing(skew=corpus.skew)).data
    assert [gamma_wpli(x) * 64 / 63 for x in (whole.data, mended)] == pytest.approx(
        [0.45, 0.14], abs=0.015
    )
    default, off = (
        connectivity(corpus, bands=["gamma"], phase=False, preprocessing=Preprocessing(skew=skew))
        for skew in (None, False)
    )
    assert default.matrices["wpli"].mean() < 0.7 * off.matrices["wpli"].mean()
    at_rest = data.eegmat(real_data / "eegmat").entries[:12]
    assert not any(data.quality_of(entry, Preprocessing())[0].skew for entry in at_rest)


def test_stored_settings_keep_their_own_skew():
    corpus = data.Corpus([Entry(conducted(), "a")], skew={"Fp1": 1e-3})
    settled = Pipeline().settled(corpus)
    assert Pipeline.from_dict(json.loads(json.dumps(settled.to_dict()))) == settled
    assert settled.preprocessing.skew == {"Fp1": 1e-3}
    earlier = Pipeline.from_dict({"preprocessing": {}, "windowing": {}}).settled(corpus)
    assert not earlier.preprocessing.skew
    assert "skew" not in earlier.to_dict()["preprocessing"]


@pytest.mark.parametrize(
    ("skew", "message"),
    [("yes", "auto"), ([0.5] * 12, "in seconds"), ([0, 1e-3], "has 12"), ({"X": 1e-3}, "none of")],
)
def test_wrong_delays_are_explained(skew, message):
    with pytest.raises(InputError, match=message):
        data.preprocess(conducted(seconds=2), Preprocessing(skew=skew))


def noise(seconds=20):
    x = np.random.default_rng(0).normal(0, 1e-5, (12, seconds * SFREQ))
    return mne.io.RawArray(x, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")


STEPS = [
    {"fmin": 1},
    {"reference": "average"},
    {"reference": "local", "sfreq": 100},
    {"reference": "laplacian", "notch": 50},
    {"reference": "average", "fmin": 1, "causal": True},
]


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("flicker", [0, 1e-9])
def test_dead_channels_stay_dead_and_are_named(steps, flicker):
    recording = data.read(noise())
    recording.data[8:10] = np.array([[2e-4], [-1e-4]]) + flicker * 1e5 * recording.data[8:10]
    found = connectivity(
        recording, measure="plv", bands="delta", preprocessing=Preprocessing(**steps)
    )
    assert (np.triu(found.matrices["plv"][0, 0], 1)[:, 8:10] == 0).all()
    assert found.quality["flat"].tolist() == ["C3; Cz"]
    assert "C3 in" in found.notes[0]


@pytest.mark.parametrize("steps", STEPS)
def test_a_channel_that_dies_is_flat_in_its_windows(steps):
    recording = data.read(noise())
    recording.data[8, 8 * SFREQ :] = 3e-4
    windows = data.prepare(Entry(recording, "a"), Pipeline(Preprocessing(**steps), Windowing()))
    assert (np.ptp(windows.data[:, 8], axis=-1) == 0).tolist() == [False] * 2 + [True] * 3
    assert data.quality_of(Entry(recording, "a"), Preprocessing())[0].dropouts == {"C3": 0.6}


@pytest.mark.parametrize("causal", [False, True])
def test_the_average_leaves_marked_channels_out_as_mne_does(causal):
    raw = noise()
    raw.info["bads"] = ["F3"]
    found = data.preprocess(data.read(raw), Preprocessing(reference="average", causal=causal))
    assert_allclose(found.data, raw.set_eeg_reference(verbose="error").get_data(), atol=1e-18)


def test_a_stream_carries_dead_and_marked_channels():
    raw, records = noise(8), []
    raw.apply_function(lambda x: 50 * x, "F3").apply_function(lambda x: 0 * x + 1e-4, "Cz")
    raw.info["bads"] = ["F3"]
    steps, pairs = Preprocessing(reference="average", fmin=1), [["C3", "Cz"], ["C3", "C4"]]
    options = {"measure": "plv", "pairs": pairs, "step": 2, "speed": 0}
    stream(raw, preprocessing=steps, on_record=records.append, **options)
    assert [record["event"] for record in records] == ["flat", *["connectivity"] * 3, "end"]
    assert all(r["alpha C3-Cz"] == 0 and r["alpha C3-C4"] < 0.5 for r in records[1:-1])


def test_the_laplacian_is_mne_s_and_is_read(caplog):
    raw = noise().set_montage("spherical_1005")
    expected = mne.preprocessing.compute_current_source_density(raw, verbose="error")
    theirs, ours = (
        data.read(expected),
        data.preprocess(data.read(raw), Preprocessing(reference="laplacian")),
    )
    assert_array_equal(theirs.data, expected.get_data())
    assert_allclose(ours.data, theirs.data, atol=1e-3 * theirs.data.std())
    assert not caplog.messages
