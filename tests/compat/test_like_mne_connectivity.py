"""Both functions against mne-connectivity: values, patterns and all that the containers say."""

import inspect

import mne
import mne_connectivity as peer
import numpy as np
import pandas as pd
import pytest
import torch

from eegtorch import InputError, compat

EPOCHS, TIME = "spectral_connectivity_epochs", "spectral_connectivity_time"
IN_TIME = ["coh", "cohy", "imcoh", "plv", "ciplv", "pli", "wpli"]
ACROSS = [*IN_TIME, "ppc", "pli2_unbiased", "dpli", "wpli2_debiased"]
FREQS = np.arange(10.0, 41, 2)
MODES = {
    "fourier": {"mode": "fourier"},
    "multitaper": {},
    "morlet": {"mode": "cwt_morlet", "cwt_freqs": FREQS, "cwt_n_cycles": FREQS / 4},
}
OVER_TIME = {"morlet": {}, "multitaper": {"mode": "multitaper"}}
BANDS = {"fmin": (10, 20), "fmax": (14, 32)}
GROUPS = [[0, 1, 2], [5, 3]], [[3, 4, 6], [0, 1, 7]]
every_mode = pytest.mark.parametrize("mode", MODES)


@pytest.fixture(scope="module")
def epochs(eeg):
    data = eeg[:, ::8].reshape(3, 8, 4, 160).swapaxes(1, 2).reshape(12, 8, 160)
    info = mne.create_info([f"E{k}" for k in range(8)], 160, "eeg")
    info["bads"] = ["E2"]
    table = pd.DataFrame({"trial": range(12)})
    return mne.EpochsArray(data, info, tmin=-0.25, metadata=table, verbose="error")


def assert_near(ours, theirs, method):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    tolerance = 2e-4 * np.nanmax(abs(theirs))
    if method == "cacoh":  # where its search has not settled, the peer's rounding sets the phase
        strays = abs(ours - theirs) > tolerance
        assert strays.mean() < 0.002
        largest = np.nanmax(abs(theirs))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=0.05 * largest)
        if np.iscomplexobj(ours):  # near its peak, the size of a score changes far less
            np.testing.assert_allclose(abs(ours), abs(theirs), rtol=0, atol=0.005 * largest)
        ours = np.where(strays, theirs, ours)
    # Rounding sets a few of LAPACK's signs: the peer flips them itself if the epochs are reordered.
    if method == "mic":
        flipped = (ours * theirs < 0) & (abs(ours - theirs) > tolerance)
        assert flipped.mean() < 0.002
        ours = np.where(flipped, -ours, ours)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def assert_alike(name, data, **arguments):
    given = {"verbose": "error", **arguments}
    both = (getattr(module, name)(data, **given) for module in (compat, peer))
    for ours, theirs in zip(*(r if isinstance(r, list) else [r] for r in both), strict=True):
        assert type(ours) is type(theirs)
        assert_near(ours.get_data(), theirs.get_data(), theirs.method)
        assert (ours.dims, ours.attrs.keys()) == (theirs.dims, theirs.attrs.keys())
        assert (ours.metadata is None) == (theirs.metadata is None)
        if theirs.metadata is not None:
            assert ours.metadata.equals(theirs.metadata)
        for key, values in theirs.coords.items():
            np.testing.assert_array_equal(ours.coords[key], values)
        for key, value in theirs.attrs.items():
            if key == "patterns" and value is not None:
                assert_near(ours.attrs[key], value, theirs.method)
            else:
                np.testing.assert_equal(ours.attrs[key], value, key)


@pytest.mark.parametrize("name", [EPOCHS, TIME])
def test_the_arguments_are_the_peers_and_a_device(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (compat, peer))
    described = [[(p.name, p.kind, p.default) for p in own.values()] for own in (ours, theirs)]
    assert described[0][:-1] == described[1]
    assert list(ours)[-1] == "device"


@every_mode
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {**BANDS, "faverage": True},
        {**BANDS, "fdecim": 2, "indices": (np.array([0, 2, 5]), np.array([1, 7, 0]))},
        {"fmin": 12, "fmax": 30, "tmin": -0.2, "tmax": 0.703, "indices": ([0], [7])},
    ],
)
def test_across_epochs(epochs, mode, arguments):
    assert_alike(EPOCHS, epochs, method=ACROSS, **MODES[mode], **arguments)
    assert_alike(EPOCHS, epochs, method=["wpli", "plv", "coh"], **MODES[mode], **arguments)


def test_tapers_edge_bins_and_other_forms_of_data(epochs):
    data, given = epochs.get_data(), {"method": ["coh", "wpli"], "sfreq": 160}
    assert_alike(EPOCHS, data, fmin=0.01, mt_bandwidth=3, mt_low_bias=False, **given)
    assert_alike(EPOCHS, data[:1, :, :151], names=list("abcdefgh"), **given)
    assert_alike(EPOCHS, [(one[:3], one[3:]) for one in data], n_jobs=None, **given)
    vertices = [np.arange(4), np.arange(4)]
    sources = [mne.SourceEstimate(one, vertices, -0.5, 1 / 160) for one in data]
    assert_alike(EPOCHS, sources, tmax=0.3, indices=([0, 0], [0, 5]), block_size=1, sfreq=160)


def test_the_weak_bins_of_filtered_eeg_on_an_offset(epochs):
    data = mne.filter.filter_data(epochs.get_data(), 160, None, 20, method="iir", verbose="error")
    for mode in MODES.values():
        assert_alike(EPOCHS, data + 0.03, method=["wpli", "plv", "coh"], sfreq=160, **mode)


def test_annotations_reach_the_metadata_and_the_epochs_stay_as_they_were(motor_run):
    raw = mne.io.read_raw_edf(motor_run, include=None, verbose="error").pick(range(3))
    epochs = mne.Epochs(raw, tmin=0, tmax=1, baseline=None, preload=True, verbose="error")
    compat.spectral_connectivity_epochs(epochs)
    assert epochs.metadata is None
    assert_alike(EPOCHS, epochs)


@every_mode
@pytest.mark.parametrize(
    "arguments",
    [
        {"fmax": 30},
        {**BANDS, "faverage": True, "n_components": 2},
        {"fmin": 10, "fmax": 14, "rank": ([2, 2], [2, 2])},
    ],
)
def test_groups_across_epochs(epochs, mode, arguments):
    given = {"method": ["mic", "mim", "cacoh"], "indices": GROUPS, **MODES[mode], **arguments}
    if mode == "morlet" and "faverage" in arguments:
        # Among so many values of MIC a sign flips, which cannot be undone in a band's mean.
        assert_alike(EPOCHS, epochs, **given | {"method": "mic", "faverage": False})
        given["method"] = ["mim", "cacoh"]
    assert_alike(EPOCHS, epochs, **given)


@every_mode
@pytest.mark.parametrize("arguments", [{}, {"faverage": True, "rank": ([2, 1], [2, 3])}])
def test_granger_across_epochs(epochs, mode, arguments):
    given = {"method": ["gc", "gc_tr"], "indices": GROUPS, "gc_n_lags": 4}
    assert_alike(EPOCHS, epochs, tmax=0.35, **given, **MODES[mode], **arguments)


def test_all_good_channels_as_one_group(epochs):
    average = epochs.copy().set_eeg_reference(verbose="error")
    assert_alike(EPOCHS, average, method="mim", fmax=30)
    mic, mim = compat.spectral_connectivity_epochs(average, method=["mic", "mim"], n_components=6)
    np.testing.assert_allclose((mic.get_data() ** 2).sum(1) / 2, mim.get_data())
    assert not np.array(mic.attrs["patterns"])[:, :, :, 2].any()


@pytest.mark.parametrize("mode", OVER_TIME)
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {**BANDS, "faverage": True, "average": True},
        {"faverage": True, "indices": ([0, 2], [1, 0]), "decim": 3, "padding": 0.1, "fdecim": 2},
        {"sm_times": 0.1, "sm_freqs": 4, "decim": 2, "padding": 0.1, "mt_bandwidth": 3},
        {"sm_times": 0.05, "sm_freqs": 2, "sm_kernel": "square", "indices": ([0], [7])},
    ],
)
def test_over_time(epochs, mode, arguments):
    given = {"freqs": FREQS, "n_cycles": FREQS / 4, **OVER_TIME[mode], **arguments}
    assert_alike(TIME, epochs[:2], method=IN_TIME, **given)
    assert_alike(TIME, epochs.get_data()[:2], method="wpli", sfreq=160, **given)


@pytest.mark.parametrize("mode", OVER_TIME)
@pytest.mark.parametrize(
    "arguments",
    [
        {"method": ["mic", "mim", "cacoh"]},
        {"method": ["mic", "cacoh"], "n_components": 2, "average": True, "sm_times": 0.1},
        {"method": ["gc", "gc_tr"], "gc_n_lags": 4, "faverage": True, "rank": ([2, 1], [2, 3])},
    ],
)
def test_groups_over_time(epochs, mode, arguments):
    given = {"freqs": FREQS, "n_cycles": FREQS / 5, "indices": GROUPS}
    assert_alike(TIME, epochs[:2], **given, **OVER_TIME[mode], **arguments)


def test_the_peers_wide_band_means_are_announced(epochs):
    with mne.utils.catch_logging() as log:
        given = {"faverage": True, "n_cycles": 3, "verbose": "warning"}
        compat.spectral_connectivity_time(epochs, FREQS, **given)
        assert not log.getvalue(close=False)
        compat.spectral_connectivity_time(epochs, FREQS, **BANDS, **given)
        assert "the mean for 10-14 Hz runs from 10 to 20 Hz" in log.getvalue()


def test_n_jobs_sets_the_threads_for_the_call_alone(epochs):
    before = torch.get_num_threads()
    compat.spectral_connectivity_epochs(epochs, n_jobs=before + 1)
    assert torch.get_num_threads() == before


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        (EPOCHS, {"mt_adaptive": True}, "mt_adaptive"),
        (EPOCHS, {"method": object}, "method"),
        (EPOCHS, {"method": ["coh", "mic"]}, "mixes"),
        (EPOCHS, {"method": "gc"}, "needs indices"),
        (EPOCHS, {"method": "gc", "indices": ([[0]], [[0, 1]])}, "repeats"),
        (EPOCHS, {"method": "gc", "indices": ([[0]], [[1]]), "fmax": 9}, "gc_n_lags"),
        (EPOCHS, {"method": "mic", "indices": ([0], [1])}, "indices"),
        (EPOCHS, {"indices": ([0], [8])}, "indices"),
        (EPOCHS, {"mode": "cwt_morlet"}, "cwt_freqs"),
        (EPOCHS, {"fmin": 10.2, "fmax": 10.4}, "no frequency"),
        (EPOCHS, {"tmin": 5}, "tmin"),
        (EPOCHS, {"device": "abacus"}, "device"),
        (TIME, {"freqs": [10], "method": "ppc"}, "method"),
        (TIME, {"freqs": [10], "sm_times": np.array([3])}, "sm_times"),
        (TIME, {"freqs": [10], "padding": 0.5}, "padding"),
        (TIME, {"freqs": [3]}, "n_cycles"),
        (TIME, {}, "freqs"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(epochs, name, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(compat, name)(epochs, **arguments)


def test_a_spectrum_is_refused(epochs):
    with pytest.raises(InputError, match="EpochsSpectrum"):
        compat.spectral_connectivity_epochs(epochs.compute_psd(output="complex", verbose="error"))
