"""Chunks from Python as the source of a stream."""

import itertools
import json
import queue
import threading

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from random_models import CHANNELS, COLUMNS, SFREQ, mixed_noise, random_model, write_recording

from eegtorch import InputError
from eegtorch.data import Event, Recording
from eegtorch.workflows import predict, stream

DATA = mixed_noise(12, 0)
LAYOUT = {"sfreq": SFREQ, "ch_names": CHANNELS}
MARKERS = [(0.5, "T1"), (2.0, "pause"), (3.25, "T0"), (4.0, "T2"), (9.0, "T1")]


@pytest.fixture(scope="module")
def model():
    return random_model(options={"bands": ["alpha"]}, calibrated=False, causal=True, fmin=0.5)


def uneven(data):
    """Some are empty, and some hold one sample."""
    edges = np.cumsum([0, 1, 0, *np.random.default_rng(0).integers(0, 90, data.shape[1])])
    return np.split(data, edges[edges < data.shape[1]], axis=1)


def with_markers(chunks, markers, late=0.0):
    end = 0
    for chunk in chunks:
        start, end = end, end + chunk.shape[1]
        yield chunk, [marker for marker in markers if start <= (marker[0] + late) * SFREQ < end]


def streamed(source, **options):
    """The results, and the notices' messages."""
    records = []
    stream(source, on_record=records.append, **options)
    results = [record for record in records if "onset" in record]
    return pd.DataFrame(results), [record["message"] for record in records if "message" in record]


def assert_as_predict(live, model, events=(), **options):
    recording = Recording(DATA, SFREQ, list(CHANNELS), tuple(events))
    offline = model.predict(recording, **options)
    np.testing.assert_allclose(live["onset"], offline["onset"], atol=1e-9)
    np.testing.assert_allclose(live[COLUMNS], offline[COLUMNS], atol=1e-5)
    assert live[COLUMNS].std().min() > 1e-3


def from_a_thread(chunks):
    waiting = queue.Queue()
    threading.Thread(target=lambda: [waiting.put(chunk) for chunk in [*chunks, None]]).start()
    return iter(waiting.get, None)


def in_one_buffer(chunks):
    buffer = np.empty((len(CHANNELS), 100))
    for chunk in chunks:
        buffer[:] = np.nan
        buffer[:, : chunk.shape[1]] = chunk
        yield buffer[:, : chunk.shape[1]]


def as_tensors(chunks):
    return (torch.tensor(chunk, requires_grad=True) for chunk in chunks)


@pytest.mark.parametrize("form", [list, tuple, iter, from_a_thread, in_one_buffer, as_tensors])
def test_any_iterable_gives_what_predict_gives(model, form):
    live, notices = streamed(form(uneven(DATA)), model=model)
    assert (len(live), notices) == (6, [])
    assert_as_predict(live, model)


@pytest.mark.parametrize("late", [0, 2.5])
@pytest.mark.parametrize("as_events", [False, True])
def test_markers_cut_as_in_predict(model, late, as_events):
    events = [Event(onset, 0.0, name) for onset, name in MARKERS]
    chunks = with_markers(uneven(DATA), events if as_events else MARKERS, late)
    live, _ = streamed(list(chunks), model=model)
    assert live["onset"].tolist() == [0.5, 3.25, 4, 9]
    assert_as_predict(live, model, events)


def test_markers_may_come_without_samples(model):
    chunks = [(np.empty(0), [(1, "T0")]), (DATA, None), (np.empty((4, 0)), [(9, "T1")])]
    assert streamed(chunks, model=model)[0]["onset"].tolist() == [1, 9]


def test_a_first_cue_ends_the_even_spacing(model):
    live, notices = streamed([DATA[:, :600], (DATA[:, 600:], [(4.5, "T1")])], model=model)
    assert live["onset"].tolist() == [0, 2, 4.5]
    assert notices == ["From 4.69 s on, windows start only at the cues."]


def test_markers_that_start_nothing_are_pointed_out(model, caplog):
    live, notices = streamed(with_markers(uneven(DATA), MARKERS), model=model, step=1)
    assert_as_predict(live, model, step=1)
    assert len(notices) == 1 and "start no window with step=" in notices[0]
    assert stream([(DATA, [(1, "pause")])], model=model)["windows"] == 0
    assert "No marker matched the cues 'T0', 'T1'" in caplog.text


@pytest.mark.parametrize("chunks", [uneven(DATA), np.split(DATA, 12, axis=1), [DATA]])
def test_bad_spans_and_boundaries_count_as_in_a_file(model, chunks):
    events = [Event(2.3, 1.1, "BAD_move"), Event(7.0, 0.0, "boundary")]
    live, _ = streamed(with_markers(chunks, events), model=model, step=0.5)
    assert_as_predict(live, model, events, step=0.5)
    assert np.isfinite(DATA).all()


def test_reading_overrides_the_model(model, tmp_path):
    names = ("Pz", "ECG", "C4", "C3", "Cz")
    data = mixed_noise(8, 0, channels=names, sfreq=250)
    path = write_recording(tmp_path / "x_raw.fif", 0, 0, channels=names, sfreq=250, data=data)
    reading = {"sfreq": 250, "ch_names": names, "unit": "uV", "axes": ["times", "channels"]}
    live, _ = streamed((1e6 * chunk.T for chunk in uneven(data)), model=model, reading=reading)
    offline = pd.read_csv(predict(model, path, tmp_path / "out"))
    np.testing.assert_allclose(live[COLUMNS], offline[COLUMNS], atol=1e-5)


def test_microvolts_taken_for_volts_get_one_warning(model, caplog):
    stream(uneven(1e6 * DATA), model=model)
    assert caplog.text.count("implausible amplitude") == 1


def test_the_running_calibration_is_that_of_a_replay():
    data, model = mixed_noise(30, 0), random_model(options={"bands": ["alpha"]})
    live, _ = streamed(uneven(data), model=model)
    replay, _ = streamed(Recording(data, SFREQ, list(CHANNELS)), model=model, speed=0)
    assert live["calibrated"].tolist() == [False] * 10 + [True] * 5
    np.testing.assert_allclose(live[COLUMNS], replay[COLUMNS], atol=1e-5)


def test_connectivity_needs_the_layout():
    with pytest.raises(InputError, match="neither their rate nor their channels"):
        stream(uneven(DATA), reading={"sfreq": SFREQ})
    live, _ = streamed(uneven(DATA), reading=LAYOUT, step=2)
    replay, _ = streamed(Recording(DATA, SFREQ, list(CHANNELS)), speed=0, step=2)
    np.testing.assert_allclose(live["alpha"], replay["alpha"], atol=1e-6)


def test_an_endless_iterator_is_read_no_further_than_needed(model):
    seeds = itertools.count()
    chunks = (mixed_noise(1, seed) for seed in seeds)
    end = stream(chunks, model=model, seconds=4)
    assert (end["windows"], end["seconds"], next(seeds)) == (2, 4, 4)

    def stop(record):
        if record["event"] == "prediction":
            raise KeyboardInterrupt

    assert stream(chunks, model=model, on_record=stop)["ended"] == "interrupted"


@pytest.mark.parametrize("error", [ValueError("unplugged"), BrokenPipeError("unplugged")])
def test_an_error_of_the_producer_reaches_the_caller(model, error):
    def failing():
        yield DATA
        raise error

    with pytest.raises(type(error)) as caught:
        stream(failing(), model=model)
    assert caught.value is error


def test_a_reader_that_leaves_is_no_error(model):
    def leave(record):
        raise BrokenPipeError

    assert stream(uneven(DATA), model=model, on_record=leave)["ended"] == "interrupted"


@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        (DATA[:, :9].T, r"shape \(9, 4\), not \(4 channels, times\); transpose"),
        (DATA[:3], "read.ch_names must name"),
        (DATA[:, 0], "two axes"),
        (DATA.astype(complex), "complex128"),
        (DATA[:, :9].tolist(), "type list"),
        (None, "type NoneType"),
        ((DATA, "T1"), "'T1' for its markers"),
        ((DATA, (1.0, "T1")), "the marker 1.0"),
        ((DATA, [("T1", 1.0)]), r"list of \(seconds, name\)"),
        ((DATA, [(np.nan, "T1")]), "the marker .nan"),
    ],
)
def test_a_bad_chunk_is_named_and_the_results_so_far_are_kept(model, tmp_path, chunk, message):
    with pytest.raises(InputError, match=f"Chunk 2 .*{message}"):
        stream([DATA, chunk], model=model, out=tmp_path)
    assert (tmp_path / "stream.jsonl").read_text().count('"event": "prediction"') == 6


def test_sources_that_are_nearly_right(model, caplog):
    def chunks():
        yield DATA

    for source, advice in ((chunks, "call it"), (queue.Queue(), "queue.Queue")):
        with pytest.raises(InputError, match=advice):
            stream(source, model=model)
    assert stream(iter([]), model=model)["windows"] == 0
    assert "gave no samples" in caplog.text


def test_settings_that_do_not_apply_are_reported(model, tmp_path):
    with pytest.raises(InputError, match="markers= has no effect on chunks"):
        stream(uneven(DATA), model=model, markers="cues")
    idle = {"speed": 0, "chunk": 5, "timeout": 1, "reconnect": 1, "max_gap": 1}
    stream(uneven(DATA), model=model, out=tmp_path, reading={"triggers": ["Cz"]}, **idle)
    run = json.loads((tmp_path / "run.json").read_text())
    assert set(run["unused_settings"]) == {*idle, "read.triggers"}
    assert run["settings"]["source"] == "chunks from Python"


def test_recordings_that_can_be_iterated_are_still_replayed(caplog):
    info = mne.create_info(list(CHANNELS), SFREQ, "eeg")
    epochs = mne.EpochsArray(DATA[None], info, verbose="error")
    for source in (DATA, torch.tensor(DATA), [DATA], (DATA[None], None), epochs):
        assert stream(source, reading=LAYOUT, speed=0, step=4)["windows"] == 3
    assert "speed" not in caplog.text
