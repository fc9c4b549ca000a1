import gc
import pickle
import tracemalloc
from dataclasses import replace
from unittest import mock

import eeg_files as files
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from eegtorch import InputError
from eegtorch.data import (
    Corpus,
    Entry,
    Event,
    Pipeline,
    Preprocessing,
    Reading,
    Recording,
    Windowing,
    clean_spans,
    load_windows,
    prepare,
)

NAMES = ["C3", "Cz", "C4"]
DATA = files.noise(3, 1000) * 1e-6
SECONDS = Pipeline(windowing=Windowing(duration=1))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
spans = st.lists(st.tuples(st.integers(0, 999), st.integers(1, 120)), max_size=3)


def entry_of(data=DATA, events=(), **options):
    return Entry(Recording(data, 100.0, NAMES, tuple(Event(*e) for e in events)), "a", **options)


@seeded
@given(
    st.integers(1, 300),
    st.integers(5, 300),
    st.integers(0, 400),
    st.integers(401, 1200),
    spans,
    spans,
)
def test_the_windows_are_those_of_the_grid_that_touch_no_flaw(
    length, step, first, last, nans, bads
):
    data, sound = DATA.copy(), np.ones(1000, bool)
    for start, size in nans:
        data[1, start : start + size] = np.nan
    for start, size in [*nans, *bads]:
        sound[start : start + size] = False
    events = [(start / 100, size / 100, "BAD_x") for start, size in bads]
    entry = entry_of(data, events, start=first / 100, stop=last / 100)
    windows = prepare(entry, Pipeline(windowing=Windowing(duration=length / 100, step=step / 100)))
    grid = range(first, min(last, 1000) - length + 1, step)
    expected = [k for k in grid if sound[k : k + length].all()]
    assert_allclose(windows.onsets * 100, expected)
    assert sum(windows.dropped.values()) == len(grid) - len(expected)
    assert set(windows.dropped) <= {"NaN samples", "BAD annotation"}
    for window, k in zip(windows.data, expected, strict=True):
        assert_array_equal(window, DATA[:, k : k + length].astype(np.float32))


@seeded
@given(st.lists(st.integers(0, 999), min_size=1, max_size=8), st.integers(-150, 150), st.data())
def test_only_the_times_of_cues_decide_the_samples(onsets, offset, data):
    cue = st.tuples(st.floats(0, 9), st.sampled_from(["left", "bad"]))
    events = [(onset / 100, *data.draw(cue)) for onset in onsets]
    cut = Windowing(duration=1, offset=offset / 100, cues=("left", "bad"))
    windows = prepare(entry_of(events=events, cue_labels={"left": "l"}), Pipeline(windowing=cut))
    expected = [k + offset for k in sorted(onsets) if 0 <= k + offset <= 900]
    assert_allclose(windows.onsets * 100, expected)
    assert sum(windows.dropped.values()) == len(onsets) - len(expected)
    for window, k in zip(windows.data, expected, strict=True):
        assert_array_equal(window, DATA[:, k : k + 100].astype(np.float32))


@pytest.mark.parametrize("causal", [False, True])
def test_flaws_and_other_spans_never_reach_a_filter(causal):
    pipeline = replace(SECONDS, preprocessing=Preprocessing(fmin=1, sfreq=80, causal=causal))
    results = []
    for junk in (1e-3, -5.0):
        data = DATA.copy()
        data[:, :100] *= junk
        data[:, 450:470] *= junk
        data[:, 900:] = junk
        results.append(prepare(entry_of(data, [(4.5, 0.2, "bad blink")], start=1), pipeline))
    assert_array_equal(results[0].data, results[1].data)
    assert results[0].onsets.tolist() == [1, 2, 3, 5, 6, 7, 8]
    assert results[0].dropped == {"BAD annotation": 1, "flat signal": 1}


def test_one_flat_channel_drops_nothing():
    assert len(prepare(entry_of(DATA * [[0], [1], [1]]), SECONDS).data) == 10


@pytest.mark.parametrize("sfreq", [None, 160, 33])
def test_a_trial_as_long_as_the_window_always_gives_one(sfreq):
    pipeline = replace(SECONDS, preprocessing=Preprocessing(sfreq=sfreq))
    for start in np.arange(0, 2, 0.0625):
        assert len(prepare(entry_of(start=start, stop=start + 1), pipeline).data) == 1


def test_rejection_and_baseline():
    data = DATA + 0.01
    data[2, 350] += 1e-3
    steps = Preprocessing(reject=500e-6, baseline=(0, 0.2))
    windows = prepare(entry_of(data), replace(SECONDS, preprocessing=steps))
    assert (3 in windows.onsets, windows.dropped) == (False, {"amplitude": 1})
    assert_allclose(
        windows.data[0], DATA[:, :100] - DATA[:, :20].mean(1, keepdims=True), atol=1e-11
    )


def test_clean_spans():
    data = DATA.copy()
    data[0, 300:350] = np.nan
    entry = entry_of(data, [(0.5, 0, "a"), (4, 1, "b"), (6, 0, "BAD_gap")], start=1, stop=9)
    found = clean_spans(entry, Preprocessing(channels=["C4", "C3"]))
    assert [(onset, span.duration) for onset, span in found] == [(1, 2), (3.5, 2.5), (6, 3)]
    assert found[1][1].events == ((0.5, 1, "b"),)
    assert_array_equal(found[1][1].data, DATA[[2, 0], 350:600])
    assert len(clean_spans(entry, Preprocessing(channels=["Cz"]), min_duration=4)) == 1


def test_limits_and_impossible_spans():
    hour = entry_of(np.broadcast_to(np.arange(360_000.0), (3, 360_000)))
    with pytest.raises(InputError, match=r"limits are .*windows\.step"):
        prepare(hour, Pipeline(windowing=Windowing(duration=600, step=0.01)))
    with pytest.raises(InputError, match="lasts 10 s"):
        prepare(entry_of(start=2000), SECONDS)
    with pytest.raises(InputError, match="no recording lasts 20 s"):
        load_windows(Corpus([entry_of(label="x")]), Pipeline(windowing=Windowing(duration=20)))
    with pytest.raises(InputError, match=r"the cues T1 label nothing.*has the events go"):
        load_windows(Corpus([entry_of(events=[(1, 0, "go")], cue_labels={"T1": "x"})]), SECONDS)


def test_unlike_files_meet_on_shared_channels_and_the_lower_rate(tmp_path, caplog):
    rhythm = np.outer([10, 20, 30], np.sin(2 * np.pi * 5 * np.arange(1000) / 200))
    one = files.write_edf(tmp_path / "a.edf", rhythm, ["C3", "T3", "Oz"], 200)
    other = files.write_edf(tmp_path / "b.edf", rhythm[::-1, ::2], ["Fz", "t7", "EEG C3"], 100)
    windows = load_windows(Corpus([Entry(one, "a", "x"), Entry(other, "b", "y")]), SECONDS)
    steps = windows.pipeline.preprocessing
    assert (steps.channels, steps.sfreq) == (("C3", "T7"), 100)
    assert_allclose(*windows.take(np.array([2, 7])), atol=1e-7)
    assert "leaving out Oz, Fz" in caplog.text
    assert "100, 200 Hz" in caplog.text


def corpus_in(folder, count=2, times=1000):
    paths = [folder / f"{k}.vhdr" for k in range(count)]
    for k, path in enumerate(paths):
        files.write_brainvision(path, files.noise(3, times, k), NAMES)
    return Corpus([Entry(path, path.stem, "x") for path in paths])


def test_the_cache_follows_content_and_settings(tmp_path):
    corpus, cache, rows = corpus_in(tmp_path), tmp_path / "cache", np.array([12, 0, 12, 3])

    def prepared(corpus=corpus, pipeline=SECONDS):
        with mock.patch("eegtorch.data._windowing.cache.prepare", side_effect=prepare) as spy:
            taken = load_windows(corpus, pipeline, cache=cache).take(rows)
        assert_array_equal(taken, load_windows(corpus, pipeline).take(rows))
        return spy.call_count

    def each(**changes):
        return Corpus([replace(entry, **changes) for entry in corpus.entries])

    assert [prepared(), prepared(), prepared(each(label="y"))] == [2, 0, 0]
    assert prepared(pipeline=replace(SECONDS, preprocessing=Preprocessing(fmin=1))) == 2
    assert prepared(each(stop=9)) == 2
    assert prepared(each(reading=Reading(rename={"C3": "C4", "C4": "C3"}))) == 2
    (tmp_path / "0.eeg").touch()
    assert prepared() == 0
    files.patch(tmp_path / "0.eeg", 0, bytes(4))
    assert prepared() == 1
    with (tmp_path / "1.vmrk").open("a") as file:
        file.write("Mk2=Bad Interval,,1,10,0\n")
    assert prepared() == 1
    for file in cache.glob("*.f32"):
        file.write_bytes(file.read_bytes()[:100])
    assert prepared() == 2


def test_an_interrupted_write_leaves_nothing(tmp_path):
    corpus = corpus_in(tmp_path)
    with (
        mock.patch("pathlib.Path.replace", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        load_windows(corpus, SECONDS, cache=tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())


def test_take_is_fresh_and_a_temporary_cache_goes_with_its_windows(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    windows = load_windows(Corpus([entry_of(label="x")]), SECONDS)
    windows.take(np.array([1]))[:] = 0
    copy = pickle.loads(pickle.dumps(windows))
    assert_array_equal(copy.take(np.array([1]))[0], DATA[:, 100:200].astype(np.float32))
    del copy
    assert windows.take(np.array([], int)).shape == (0, 3, 100)
    assert list(scratch.iterdir())
    del windows
    gc.collect()
    assert not list(scratch.iterdir())


def test_memory_does_not_grow_with_the_corpus(tmp_path):
    entries, peaks = corpus_in(tmp_path, 20, 100_000).entries, []
    for count in (1, 2, 20):
        tracemalloc.start()
        load_windows(Corpus(entries[:count]), Pipeline(windowing=Windowing(duration=100)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_a_copy_in_another_format_is_warned_of(tmp_path, caplog):
    one = files.write_brainvision(tmp_path / "a.vhdr", files.noise(3, 1000), NAMES)
    other = files.write_eeglab(tmp_path / "b.set", files.noise(3, 1000), NAMES, fdt=True)
    load_windows(Corpus([Entry(one, "a", "x"), Entry(other, "b", "x")]), SECONDS)
    assert "same samples as another subject's" in caplog.text
