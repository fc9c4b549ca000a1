import tracemalloc

import edfio
import mne
import numpy as np
import pytest
from random_models import CHANNELS, mixed_noise, write_recording

from eegtorch.data import Entry, Pipeline, Preprocessing, Windowing, prepare
from eegtorch.data._windowing import excerpts

CUES = [(onset, "T1") for onset in np.arange(0.1, 200, 7.3)]


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr(excerpts, "PART_VALUES", 40_000)


def assert_same_as_whole(entry, pipeline):
    assert excerpts.Excerpts(entry).on_disk
    whole = prepare(entry, pipeline)
    parts = [part.cut(dtype=float) for part in excerpts.read_in_parts(entry, pipeline)]
    assert len(parts) > 2
    np.testing.assert_array_equal(np.concatenate([p.onsets for p in parts]), whole.onsets)
    data = np.concatenate([part.data for part in parts])
    np.testing.assert_allclose(data, whole.data, rtol=0, atol=1e-6 * whole.data.std())
    assert sum((part.cues for part in parts), ()) == whole.cues
    assert sum(sum(part.dropped.values()) for part in parts) == sum(whole.dropped.values())
    return whole


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("cues", [(), ("T1",)])
def test_parts_equal_the_whole(tmp_path, causal, cues):
    raw = mne.io.RawArray(
        mixed_noise(200, 0, sfreq=250) + 1e-3,
        mne.create_info(list(CHANNELS), 250, "eeg"),
        verbose="error",
    )
    notes = [
        *((onset, 0, name) for onset, name in CUES),
        (61.234, 3.1, "BAD_x"),
        (133.3, 0, "EDGE"),
    ]
    raw.set_annotations(mne.Annotations(*zip(*notes, strict=True)))
    raw.save(tmp_path / "long_raw.fif", verbose="error")
    steps = Preprocessing(sfreq=160, fmin=1, notch=50, causal=causal, reference="average")
    pipeline = Pipeline(steps, Windowing(duration=2, step=1.5, offset=-0.5, cues=cues))
    entry = Entry(tmp_path / "long_raw.fif", "S", start=1.01, stop=190)
    assert assert_same_as_whole(entry, pipeline).dropped


@pytest.mark.parametrize(
    "name", ["eegmat/Subject00_1.edf", "formats/test.vhdr", "eegmmidb/S001/S001R03.edf"]
)
def test_real_files(real_data, name):
    pipeline = Pipeline(Preprocessing(fmin=2), Windowing(duration=1, cues=("T1", "T2")))
    assert_same_as_whole(Entry(real_data / name, "S"), pipeline)


def test_an_edf_file_with_faster_and_slower_other_channels(tmp_path):
    rates = {"ECG": 512, "C3": 128, "Resp": 8, "C4": 128}
    noise = np.random.default_rng(0).normal
    signals = [
        edfio.EdfSignal(noise(0, 20, 300 * rate), rate, label=name, physical_dimension="uV")
        for name, rate in rates.items()
    ]
    edfio.Edf(signals).write(tmp_path / "night.edf")
    whole = assert_same_as_whole(Entry(tmp_path / "night.edf", "S"), Pipeline())
    assert (whole.ch_names, whole.sfreq) == (["C3", "C4"], 128)


def test_a_trigger_that_lasts_across_parts_is_one_cue(tmp_path):
    codes = np.zeros((1, 128 * 200))
    codes[0, 7900:8100] = codes[0, 16000:16010] = codes[0, 24100:24200] = 5
    info = mne.create_info([*CHANNELS, "STI 014"], 128, [*["eeg"] * 4, "stim"])
    raw = mne.io.RawArray(np.vstack([mixed_noise(200, 0), codes]), info, verbose="error")
    raw.save(tmp_path / "coded_raw.fif", verbose="error")
    pipeline = Pipeline(windowing=Windowing(duration=2, cues=("5",)))
    whole = assert_same_as_whole(Entry(tmp_path / "coded_raw.fif", "S"), pipeline)
    assert (whole.onsets * 128).tolist() == [7900, 16000, 24100]


def test_memory_does_not_grow_with_the_length(tmp_path):
    peaks = []
    for seconds in (300, 300, 3000):  # the first pays for imports
        entry = Entry(write_recording(tmp_path / f"{seconds}.edf", seconds, 0), "S")
        tracemalloc.start()
        parts = (part.cut() for part in excerpts.read_in_parts(entry, Pipeline()))
        count = len(next(parts).data)
        tracemalloc.reset_peak()  # MNE finds the annotations in blocks of up to 10 MB
        count += sum(len(part.data) for part in parts)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count == seconds // 4
    assert peaks[2] < 1.5 * peaks[1]
