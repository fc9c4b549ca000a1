"""``connectivity`` and ``compare`` across trials: cues, baselines, maps and unequal numbers."""

from functools import partial

import mne
import mne_connectivity
import numpy as np
import pandas as pd
import pytest

from eegtorch import InputError, compare, connectivity
from eegtorch.data import Corpus, Entry, Windowing, read
from eegtorch.functional._trials import transform

NAMES, LOWER = ["C3", "Cz", "C4", "Pz"], np.tril_indices(4, -1)
INFO = mne.create_info(NAMES, 100, "eeg")


def epochs_of(seed, counts, coupled=(), bads=()):
    """From 1 s before the cue to 1 s after. After a ``coupled`` cue, C3 leads C4 at 20 Hz."""
    rng, time = np.random.default_rng(seed), np.arange(-100, 100) / 100
    cues = rng.permutation(np.repeat(list(counts), list(counts.values())))
    x = rng.normal(size=(len(cues), 4, 200))
    for trial in np.flatnonzero(np.isin(cues, coupled)):
        phase = 40 * np.pi * time + rng.uniform(0, 7) - np.array([[0], [1.5]])
        x[trial, [0, 2]] += np.sin(phase) * (time > 0.2)
    codes = {cue: k for k, cue in enumerate(counts, 1)}
    events = [[300 * k, 0, codes[cue]] for k, cue in enumerate(cues)]
    info = INFO.copy()
    info["bads"] = list(bads)
    return mne.EpochsArray(1e-5 * x, info, np.array(events), -1, codes, verbose="error")


def test_trials_by_cue_from_a_file_equal_mne_connectivity(motor_run):
    raw = mne.io.read_raw_edf(motor_run, verbose="error")
    windows = Windowing(duration=1, cues=["T1", "T2"], offset=0.5)
    given = {"bands": "alpha", "windowing": windows, "trials": {"mode": "fourier", "count": "all"}}
    result = connectivity(motor_run, measure=["wpli", "coherence", "psi"], **given)
    assert result.segments["trials"].tolist() == [
        {"T1": 8, "T2": 7}[c] for c in result.segments["cue"]
    ]
    assert any("set trials.count=7" in note for note in result.notes)
    epochs = mne.Epochs(raw, tmin=0.5, tmax=1.5 - 1 / 160, baseline=None, verbose="error")["T2"]
    expected = mne_connectivity.spectral_connectivity_epochs(
        epochs, method="wpli", mode="fourier", fmin=8, fmax=13, verbose="error"
    ).get_data("dense")
    row, lower = result.segments["cue"].tolist().index("T2"), np.tril_indices(19, -1)
    np.testing.assert_allclose(
        result.matrices["wpli"][row, 0][lower], expected[lower].mean(-1), atol=1e-4
    )
    spectra = result.spectra["wpli"]
    assert (spectra.conditions, spectra.frequencies.tolist()) == (
        ["T1", "T2"],
        [8, 9, 10, 11, 12, 13],
    )
    np.testing.assert_allclose(spectra.values[1, :, 0, 0], expected[1, 0], atol=1e-4)
    assert np.isfinite(result.matrices["psi"]).all()


@pytest.mark.parametrize("mode", ["morlet", "fourier", "multitaper"])
def test_the_change_from_a_baseline_is_where_it_was_planted(mode, tmp_path):
    epochs = epochs_of(0, {"go": 60, "stop": 60}, ["go"], bads=["Pz"])
    trials = {"mode": mode, "baseline": (-0.8, -0.3), "seed": "c3"}
    given = {"measure": ["wpli", "dpli"], "bands": [(8, 12), (18, 22)], "trials": trials}
    result = connectivity(epochs, tmp_path if mode == "morlet" else None, **given)
    change = result.matrices["wpli"][np.argsort(result.segments["cue"])]
    assert change[0, 1, 0, 2] > 0.4
    change[0, 1, [0, 2], [2, 0]] = 0
    assert abs(change[..., :3, :3]).max() < 0.25
    assert result.matrices["dpli"][:, 1, 0, 2].max() > 0.65
    spectra = result.spectra["wpli"]
    assert spectra.pairs == [("C3", "Cz"), ("C3", "C4")]
    if mode == "morlet":
        course = spectra.values[0, np.argmin(abs(spectra.frequencies - 20)), :, 1]
        assert spectra.times[0] == -1
        assert course[(spectra.times > 0.3) & (spectra.times < 0.9)].min() > 0.5
        assert abs(course[spectra.times < 0]).max() < 0.4
        np.testing.assert_array_equal(np.load(tmp_path / "spectra.npz")["wpli"], spectra.values)
        assert "by time and frequency" in (tmp_path / "report.html").read_text()


def test_a_rare_cue_seems_no_more_coupled_than_a_common_one():
    def means(count):
        trials = {"mode": "fourier", "count": count}
        result = connectivity(epochs, measure="plv", bands=[(5, 45)], trials=trials)
        return result.matrices["plv"][np.argsort(result.segments["cue"])][:, 0, *LOWER].mean(
            1
        ), result

    epochs = epochs_of(0, {"common": 50, "rare": 12, "stray": 1})
    (common, rare), result = means("equal")
    assert rare == pytest.approx(common, rel=0.06)
    assert result.noise_floor["mean"].item() == pytest.approx(rare, rel=0.1)
    assert any("too few trials: stray" in note for note in result.notes)
    (common, rare), _ = means("all")
    assert rare > 1.8 * common


def test_shuffled_trials_hold_their_level_and_find_what_is_there(eeg):
    # Each channel from another time, so that they share nothing.
    x = np.hstack(list(eeg[:, ::4]))
    x = np.stack([np.roll(row, 117 * k) for k, row in enumerate(x)]).reshape(16, 12, 160)
    unrelated = mne.EpochsArray(x.swapaxes(0, 1), mne.create_info(16, 160, "eeg"), verbose="error")
    given = {"measure": ["plv", "imcoh"], "trials": "fourier", "surrogates": 39}
    for found in connectivity(unrelated, **given).significance.values():
        assert 0.02 < (found["p"][~np.isnan(found["p"])] <= 0.05).mean() < 0.08
    found = connectivity(epochs_of(0, {"go": 40}, ["go"]), bands=[(19, 21)], **given).significance
    assert np.argwhere(np.triu(found["plv"]["p_max"][0, 0] <= 0.025)).tolist() == [[0, 2]]


def test_a_comparison_allows_for_unequal_numbers_of_trials(tmp_path):
    few = [epochs_of(k, {"go": 19 + k % 2}) for k in range(10)]
    many = [epochs_of(10 + k, {"go": 21 + 10 * (k % 3)}) for k in range(10)]
    given = {"measure": "plv", "bands": [(5, 45)], "permutations": 200}
    fair = compare({"few": few, "many": many}, trials="fourier", reliability=False, **given)
    assert fair.markers["p"].item() > 0.05
    unfair = {"trials": {"mode": "fourier", "count": "all"}, "equal_lengths": False}
    biased = compare({"few": few, "many": many}, reliability=False, **unfair, **given)
    assert biased.markers["p_measured"].item() < 0.01 < biased.markers["p"].item()
    assert any("trials.count=all" in note for note in biased.notes)

    coupled = [epochs_of(30 + k, {"go": 30}, ["go"]) for k in range(10)]
    given |= {"measure": ["plv", "mic", "power"], "bands": [(18, 22)], "graphs": True}
    trials = {"mode": "morlet", "baseline": [-0.8, -0.3], "hop": 0.2}
    tests = compare({"few": few, "coupled": coupled}, tmp_path, trials=trials, **given).tests
    hits = tests[tests["significant"] & (tests["channel_2"] != "")]
    assert hits[["measure", "channel", "channel_2"]].values.tolist() == [
        ["plv", "C3", "C4"],
        ["mic", "left", "right"],
    ]


def test_a_subjects_recordings_pool_their_trials():
    def halves(seed):
        whole = epochs_of(seed, {"go": 16})
        return [whole[:8], whole[8:]]

    def corpus(parts_of):
        entries = [
            Entry(source=read(part), subject=f"s{k}", label="ab"[k % 2])
            for k in range(6)
            for part in parts_of(k)
        ]
        return Corpus(name="test", entries=tuple(entries))

    given = {"trials": "fourier", "bands": "beta", "permutations": 20}
    split, whole = (
        compare(corpus(f), **given) for f in (halves, lambda k: [epochs_of(k, {"go": 16})])
    )
    pd.testing.assert_frame_equal(split.subjects, whole.subjects)


def test_short_windows_have_coherence_within_them_too():
    result = connectivity(
        epochs_of(0, {"go": 4}).crop(0), measure=["coherence", "psi"], phase=False
    )
    assert all(np.isfinite(matrices).all() for matrices in result.matrices.values())
    assert any("trials=multitaper" in note for note in result.notes)


def test_the_command(cli, motor_run, tmp_path):
    given = "windows.cues=[T1,T2]", "windows.duration=2", "bands=[alpha]", "trials.pairs=[[C3,C4]]"
    code, *_ = cli(
        "connectivity", f"input={motor_run}", f"out={tmp_path}", "trials=multitaper", *given
    )
    assert code == 0
    assert np.load(tmp_path / "spectra.npz")["wpli_pairs"].tolist() == [["C3", "C4"]]
    assert set(pd.read_csv(tmp_path / "pairs.csv")["trials"]) == {7}
    assert "add trials=multitaper" in cli("connectivity", "trials.count=5")[2]
    assert "Did you mean trials.hop" in cli("compare", "trials=morlet", "trials.hopp=1")[2]
    assert "trials: 20" in cli("finetune", "trials=20", "--cfg", "job")[1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"trials": "wavelet"}, "trials.mode"),
        ({"trials": {"basline": [0, 1]}}, "Did you mean 'trials.baseline'"),
        ({"trials": {"baseline": [-2, 0]}}, "run from -1 to 1 s"),
        ({"trials": {"baseline": [-1, 0.5]}}, "as much of them"),
        ({"trials": {"baseline": [-1, 0]}, "surrogates": 9}, "leave one out"),
        ({"trials": {"seed": "O1"}}, "trials.seed"),
        ({"trials": {"count": 9}}, "too few trials"),
        ({"trials": "fourier", "measure": "granger"}, "cannot be taken across trials"),
        ({"trials": "fourier", "measure": "gfs"}, "pairs or groups"),
        ({"trials": "fourier", "options": {"decimate": True}}, "no option 'decimate'"),
    ],
)
def test_bad_settings_are_named(given, message):
    with pytest.raises(InputError, match=message):
        connectivity(epochs_of(0, {"go": 4}), **given)


def test_one_long_recording_has_no_trials(motor_run):
    with pytest.raises(InputError, match=r"windows\.duration"):
        connectivity(motor_run, trials="fourier")


@pytest.fixture
def transformed(monkeypatch):
    """The number of trials in each transform."""
    counts = []

    def counted(original, x, *given):
        counts.append(x.shape[-3])
        return original(x, *given)

    for name in ("convolved", "tapered_bins"):
        monkeypatch.setattr(transform, name, partial(counted, getattr(transform, name)))
    return counts


SEVERAL = {"measure": ["wpli", "plv", "mic"], "bands": ["alpha", "beta"]}
SEVERAL["options"] = {"groups": {"left": ["C3", "Cz"], "right": ["C4", "Pz"]}}


@pytest.mark.parametrize(
    ("settings", "more", "pieces"),
    [
        ({"mode": "multitaper"}, {"surrogates": 3}, 1),
        ({"mode": "morlet", "seed_channel": "C3", "baseline": (-1, -0.3)}, {}, 1),
        ({"mode": "fourier", "pairs": [("C3", "C4")], "baseline": (-0.5, 0)}, {}, 3),
    ],
)
def test_each_cue_is_transformed_once(settings, more, pieces, transformed, monkeypatch):
    epochs = epochs_of(0, {"a": 6, "b": 10}, coupled=["a"])
    found = connectivity(epochs, trials=settings, **SEVERAL, **more)
    assert transformed == [6] * pieces + [10] * pieces

    monkeypatch.setattr("eegtorch.workflows._analysis.trials._MOST_KEPT_BYTES", 0)
    expected = connectivity(epochs, trials=settings, **SEVERAL, **more)
    assert len(transformed) > 50
    for table in ("pairs", "values", "noise_floor"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), atol=1e-5)
    np.testing.assert_allclose(found.spectra["plv"][0], expected.spectra["plv"][0], atol=1e-5)


def test_compare_transforms_each_subject_once(transformed):
    people = [epochs_of(k, {"a": 6 + k}) for k in range(6)]
    sides = {"x": people[:3], "y": people[3:]}
    settings = {"trials": "fourier", "equal_lengths": False, "permutations": 9, **SEVERAL}
    compare(sides, reliability=False, **settings)
    assert transformed == [6, 7, 8, 9, 10, 11]
    transformed.clear()
    compare(sides, **settings)
    assert transformed == [
        n for count in range(6, 12) for n in (count, count // 2, (count + 1) // 2)
    ]
