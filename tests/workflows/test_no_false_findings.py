import importlib.util
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats

from eegtorch import data
from eegtorch.data.simulators import autoregressive
from eegtorch.workflows import CrossValidation, compare, connectivity, dynamic_connectivity, train

NAMES = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]
QUICK = {"bands": ["alpha"], "phase": False}


def noise(seconds, seed=0, **extra):
    x = np.random.default_rng(seed).normal(0, 1e-5, (len(NAMES), round(100 * seconds)))
    return data.Recording(x, 100.0, NAMES, **extra)


@pytest.fixture(scope="module")
def experiment():
    path = Path(__file__).parents[2] / "experiments/false_positives.py"
    spec = importlib.util.spec_from_file_location("false_positives", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    module.SURROGATES = 39
    return module


@pytest.fixture(scope="module", params=["bursts", "real"])
def people(request, experiment):
    if request.param == "real":
        entries = data.eegmat(request.getfixturevalue("real_data") / "eegmat").entries
        return experiment.resting([e for e in entries if e.label == "rest"][:15], 60)
    recordings = [noise(60, seed) for seed in range(15)]
    for seed, recording in enumerate(recordings):  # slow, and far from stationary
        loudness = np.exp(np.random.default_rng(seed).normal(0, 1, 30)).repeat(200)
        recording.data[:] = loudness * scipy.signal.lfilter([1], [1, -0.9], recording.data)
    return recordings


RUNS = 10
CASES = {
    "connectivity": [
        "unrelated people, 30 s",
        "unrelated people, overlapping windows",
        "overlapping windows as trials",
        "time_reversed_granger of zero-lag mixtures",
        "mim between the hemispheres",
    ],
    "compare": [
        "three shuffled labels",
        "labels that follow a covariate",
        "groups of 45 s and 15 s",
        "parts of 45 s and 15 s",
        "parts of 12 s and 5 s, overlapping windows",
    ],
}


def most_alarms(runs):
    """A true rate of 5% gives more in under 1% of trials."""
    return scipy.stats.binom.ppf(0.99, runs, 0.05)


def test_a_rate_of_a_fifth_would_fail():
    for names in CASES.values():
        runs = RUNS * len(names)
        assert scipy.stats.binom.sf(most_alarms(runs), runs, 0.2) > 0.8


@pytest.mark.parametrize("workflow", CASES)
@pytest.mark.slow
def test_p_values_keep_their_rate(experiment, people, workflow):
    cases, alarms = experiment.OF_CONNECTIVITY | experiment.OF_GROUPS, []
    for seed, name in enumerate(CASES[workflow]):
        found = experiment.rates(cases[name], people, RUNS, seed)
        # Uncorrected tests are many, so each case's rate is known well enough by itself.
        assert found["rate"]["p"] <= min(0.05 + 3 * found["error"]["p"], 0.15), (name, found)
        alarms.append(RUNS * found["rate"][found.index.str.contains("fdr|max|network")])
    total = pd.concat(alarms, axis=1).sum(axis=1)
    assert (total.round() <= most_alarms(RUNS * len(alarms))).all(), total


@pytest.mark.slow
def test_the_null_data_can_show_a_fault(experiment):
    people = [noise(60, seed) for seed in range(15)]
    found = experiment.rates(
        partial(experiment.OF_GROUPS["equal_lengths=false"], debias=False), people, 2
    )
    assert found["rate"]["markers p_fdr"] == 1


@pytest.mark.parametrize("windowing", [None, data.Windowing(duration=3)])
def test_unequal_lengths_equal_cutting_them_oneself(windowing):
    def sides(seconds):
        long = [noise(18, k) for k in range(6)]
        cut = [data.Recording(x.data[:, : 100 * seconds], 100.0, NAMES) for x in long]
        return {"a": cut, "b": [noise(6, 10 + k) for k in range(6)]}

    options = {"bands": ["alpha"], "permutations": 9, "windowing": windowing}
    found, expected = compare(sides(18), **options), compare(sides(6), **options)
    pd.testing.assert_frame_equal(found.tests, expected.tests)
    assert ["uses 50% of the signal" in note for note in found.notes] == [True]
    assert not expected.notes
    assert "equal_lengths=false" in compare(sides(18), equal_lengths=False, **options).notes[0]


@pytest.mark.parametrize(
    ("paired", "names", "short", "kept"),
    [
        (True, "12", {"1": 4, "2": 4}, {"1": 4, "2": 4}),
        (True, "12", {"1": 2, "2": 6}, {"1": 2, "2": 6}),
        (True, "12", {"2": 6}, {"2": 6}),
        (True, "12", {"3": 4, "4": 4}, {"1": 4, "2": 4}),
        (True, "12", {"1": 10}, {"1": 8, "2": 2}),
        (True, "", {"1": 4, "2": 4}, {"1": 4, "2": 4}),
        (False, "21", {"1": 6}, {"1": 6}),
        (False, "12", {"2": 2, "3": 6}, {"1": 2, "2": 6}),
    ],
)
def test_shortened_signals_come_from_the_same_sessions(paired, names, short, kept):
    """Condition a has two sessions of 8 s. Each session has its own gain."""

    def entry(subject, label, session, seconds):
        x = noise(10, [subject, int(session), label == "a"]).data[:, : 100 * seconds]
        recording = data.Recording(int(session) * x, 100.0, NAMES)
        columns = {"session": session} if names else {}
        name = f"s{subject}" if paired else f"{label}{subject}"
        return data.Entry(recording, name, label, columns=columns)

    def values(long, **options):
        sides = {"a": long, "b": short}
        entries = [
            entry(subject, label, session, seconds)
            for subject in range(4)
            for label, sessions in sides.items()
            for session, seconds in sessions.items()
        ]
        options |= {"windows": {"duration": 2}, "permutations": 9, "reliability": False}
        found = compare(data.Corpus(entries), measure="power", bands=["alpha"], **options)
        return found.subjects["value"].tolist()

    by_hand = values(kept, equal_lengths=False)
    assert values(dict.fromkeys(names or "12", 8)) == pytest.approx(by_hand, rel=1e-4, abs=0)


def test_shortened_trials_come_from_all_over_the_same_session():
    """Cue a comes 6 times in both sessions, and b twice in the second alone."""

    def values(onsets_of_a, **options):
        entries = []
        for subject in range(4):
            for session, onsets in onsets_of_a.items():
                events = [data.Event(onset, 0, "a") for onset in onsets]
                if session == 2:
                    events += [data.Event(12, 0, "b"), data.Event(14, 0, "b")]
                recording = noise(18, [subject, session], events=tuple(events))
                cues, columns = {e.name: e.name for e in events}, {"session": session}
                entries.append(data.Entry(recording, f"s{subject}", None, cues, columns=columns))
        options |= {"windows": {"duration": 2}, "permutations": 9, "reliability": False}
        found = compare(data.Corpus(entries), measure="power", bands=["alpha"], **options)
        return found.subjects["value"].tolist()

    by_hand = values({2: [2, 8]}, equal_lengths=False)
    assert values(dict.fromkeys([1, 2], range(0, 12, 2))) == pytest.approx(by_hand, rel=1e-4, abs=0)


def test_one_scrap_does_not_shorten_everyone():
    source = {"a": [noise(20, k) for k in range(4)], "b": [noise(20, k) for k in range(4, 8)]}
    source["b"].append(noise(2, name="scrap"))
    found = compare(source, bands=["alpha"], permutations=9)
    assert found.noise_floor["seconds"].tolist() == [20]
    assert any("usual length: scrap" in note for note in found.notes)


def test_the_sides_of_a_contrast_are_said_to_differ_in_length():
    assert "differ in length" in connectivity({"a": noise(12), "b": noise(4)}, **QUICK).notes[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_printed_directions_are_the_planted_ones(seed):
    measures = ["spectral_granger", "broadband_granger"]
    found = connectivity(autoregressive(seed=seed).recording, measure=measures, phase=False)
    for matrices in found.matrices.values():
        assert (matrices[..., [0, 1, 4], [1, 2, 3]] > matrices[..., [1, 2, 3], [0, 1, 4]]).all()
    assert found.pairs.groupby("measure")["band"].nunique().to_dict() == {
        "spectral_granger": 5,
        "broadband_granger": 1,
    }


def test_band_passed_granger_is_a_feature_only(tmp_path):
    sides = {"a": noise(8), "b": noise(8, 1)}
    connectivity(sides, tmp_path / "a", measure="granger", **QUICK)
    page = (tmp_path / "a/report.html").read_text()
    assert ("feature only" in page, "Rows are sources" in page) == (True, False)
    options = {"bands": ["alpha", "beta"], "phase": False, "surrogates": 3}
    connectivity(sides, tmp_path / "b", measure="broadband_granger", **options)
    assert "Rows are sources" in (tmp_path / "b/report.html").read_text()


def test_epochs_keep_their_order_and_events():
    x, info = noise(24).data.reshape(8, 6, 400).swapaxes(0, 1), mne.create_info(NAMES, 100, "eeg")
    events, codes = np.c_[1000 * np.arange(6) + 7, [0] * 6, [9, 4, 4, 9, 4, 9]], {"z": 4, "a": 9}
    epochs = mne.EpochsArray(x, info, events, event_id=codes, verbose="error")
    found = connectivity(epochs, **QUICK)
    each = found.to_mne(average=False)
    plain = connectivity(mne.EpochsArray(x, info, verbose="error"), **QUICK)
    np.testing.assert_allclose(found.matrices["wpli"], plain.matrices["wpli"], atol=1e-5)
    assert (each.events.tolist(), each.event_id) == (events.tolist(), codes)
    assert found.segments["cue"].tolist() == list("azzaza")


def test_overlapping_windows_and_epochs_count_each_sample_once():
    def count(source, **options):
        return connectivity(source, bands=["alpha"], **options).phase["effective_n"].median()

    raw = mne.io.RawArray(noise(40).data, mne.create_info(NAMES, 100, "eeg"), verbose="error")
    events = mne.make_fixed_length_events(raw, duration=4, overlap=3)
    epochs = mne.Epochs(raw, events, tmin=0, tmax=3.99, baseline=(0, 1), verbose="error")
    overlapping = count(raw, windowing=data.Windowing(duration=4, step=1)), count(epochs)
    assert overlapping == pytest.approx([count(raw)] * 2, rel=0.15)


def test_a_marked_channel_is_left_out_everywhere(tmp_path):
    def marked(seed):
        recording = noise(8, seed, bads=("O2",), events=(data.Event(3, 0, "go"),))
        recording.data[-1] *= 30
        return recording

    steps = data.Preprocessing(reference="average")
    found = connectivity(marked(0), tmp_path / "a", measure="plv", preprocessing=steps, **QUICK)
    plv = found.matrices["plv"][0, 0]
    assert (found.ch_names, np.isnan(plv[-1]).all()) == (NAMES, True)
    assert plv[np.triu_indices(7, 1)].mean() < 0.3
    assert ["O2 in" in note for note in found.notes] == [True]
    source = {
        "a": [marked(1), *map(noise, [8] * 3, (2, 3, 4))],
        "b": list(map(noise, [8] * 3, (5, 6, 7))),
    }
    tests = compare(source, measure="power", bands=["alpha"], permutations=9).tests
    assert tests["n_a"].tolist() == [4] * 7 + [3]
    options = {"method": "sliding", "window": 1, "bands": ["alpha"], "preprocessing": steps}
    page = dynamic_connectivity(marked(0), tmp_path / "b", **options).read_text()
    pairs = pd.read_csv(tmp_path / "b/pairs.csv")
    assert (pairs["mean"].isna() == (pairs["channel_b"] == "O2")).all()
    assert pd.read_csv(tmp_path / "b/event_locked.csv")["value"].notna().all()
    assert all(text in page for text in ("Signal quality", "marked bad", "Noise floor"))


def test_each_flaw_is_in_the_account(tmp_path):
    rng, t = np.random.default_rng(0), np.arange(40 * 200) / 200
    x = rng.normal(0, 1e-5, (8, len(t))) + 1e-5 * np.sin(2 * np.pi * 50 * t)
    x[1], x[3], x[5] = x[0] + 0.02 * x[1], 20 * x[3], 1e-3
    recording = data.Recording(x, 200.0, NAMES, (data.Event(0, 4, "BAD_move"),))
    found = connectivity(recording, tmp_path, bands=[(40, 60)], phase=False)
    row = pd.read_csv(tmp_path / "quality.csv").iloc[0]
    assert row[["flat", "noisy", "bridged", "mains_hz"]].tolist() == ["P4", "C4", "F3-F4", 50]
    assert row["lost"] == pytest.approx(0.1)
    assert "preprocess.notch=50" in found.notes[-1]
    page = (tmp_path / "report.html").read_text()
    assert page.index("Signal quality") < page.index("<img")


def test_the_noise_floor_is_what_unrelated_channels_give():
    coupled = noise(10)
    coupled.data[:] += 3 * np.stack([np.roll(coupled.data[0], k) for k in range(8)])
    floor = connectivity([coupled, noise(40)], measure="plv", **QUICK).noise_floor
    for seconds, mean in floor[["seconds", "mean"]].to_numpy():
        unrelated = connectivity([noise(seconds, k) for k in range(5)], measure="plv", **QUICK)
        assert mean == pytest.approx(unrelated.pairs["value"].mean(), rel=0.25)
    assert floor["seconds"].tolist() == [10, 40]


def test_training_names_a_dead_channel_after_a_new_reference(tmp_path):
    entries = [data.Entry(noise(8, k, name=f"r{k}"), str(k), "ab"[k % 2]) for k in range(6)]
    entries[3].source.data[2] = 1e-4
    pipeline = data.Pipeline(data.Preprocessing(fmin=1, reference="average"))
    quick = {"cv": CrossValidation(folds=0), "controls": False}
    metrics = train(entries, tmp_path, model="cohort", pipeline=pipeline, **quick)
    assert any("without a signal" in note and "C3 in r3" in note for note in metrics["notes"])
