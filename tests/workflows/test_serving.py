"""The server, asked by the real tritonclient on loopback, against predict."""

import copy
import gzip
import http.client
import json
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial

import heads
import numpy as np
import pytest
import tiny
import torch
import tritonclient.http as triton
from pretend_device import DEVICE, pretended
from random_models import CHANNELS, CLASSES, COLUMNS, SFREQ, mixed_noise, random_model
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

import eegtorch
from eegtorch import InputError
from eegtorch.data import Corpus, Entry, Event, Pipeline, Reading, Recording, prepare
from eegtorch.models import NetworkSpec, TrainedModel, build, save
from eegtorch.workflows import serve
from eegtorch.workflows._serving import batching, cutting, scoring
from eegtorch.workflows._serving.queries import Layout, Query
from eegtorch.workflows._serving.subjects import Subject, SubjectStore

INFER = "/v2/models/eegtorch/infer"
PATIENCE = 120  # seconds, after which a test fails instead of hanging
ONE_WINDOW = mixed_noise(2, 0)


@contextmanager
def served(model, **settings):
    """Yields the port."""
    stop, news = threading.Event(), queue.Queue()
    with ThreadPoolExecutor(1) as thread:
        server = thread.submit(
            serve, model, **{"port": 0, "device": "cpu", **settings}, on_ready=news.put, stop=stop
        )
        server.add_done_callback(lambda _: news.put(""))
        try:
            yield int(news.get(timeout=PATIENCE).rpartition(":")[2])
        finally:
            stop.set()
            server.result(PATIENCE)


def client_of(port):
    return triton.InferenceServerClient(f"127.0.0.1:{port}", network_timeout=PATIENCE)


def ask(port, x, cues=None, *, binary=True, how=None, **parameters):
    """The outputs and the response's parameters in one dict."""
    inputs = []
    for name, values in {"signal": x, "cues": cues}.items():
        if values is not None:
            values = np.asarray(values)
            inputs.append(triton.InferInput(name, values.shape, np_to_triton_dtype(values.dtype)))
            inputs[-1].set_data_from_numpy(values, binary_data=binary)
    with client_of(port) as client:
        result = client.infer("eegtorch", inputs, parameters=parameters, **(how or {}))
    response = result.get_response()
    outputs = {item["name"]: result.as_numpy(item["name"]) for item in response["outputs"]}
    return outputs | response["parameters"] | {"id": response.get("id")}


def refusal(port, *arguments, **parameters):
    with pytest.raises(InferenceServerException) as caught:
        ask(port, *arguments, **parameters)
    return f"{caught.value.status()} {caught.value.message()}"


def fetch(port, body=None, headers=None, path=INFER):
    """The status and the JSON. Without a body it is a GET."""
    if isinstance(body, dict):
        body = json.dumps(body)
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        return response.status, json.loads(response.read())


def message(x=ONE_WINDOW, **changes):
    tensor = {"name": "signal", "datatype": "FP64", "shape": x.shape, "data": x.ravel().tolist()}
    return {"inputs": [tensor | changes]}


def recording(x, cues=(), sfreq=SFREQ, names=CHANNELS):
    return Recording(x, sfreq, list(names), tuple(Event(onset, 0.0, "T1") for onset in cues))


def assert_as_predicted(answer, table, columns=COLUMNS):
    np.testing.assert_allclose(answer["probabilities"], table[columns], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(answer["onsets"], table["onset"])
    assert answer["calibrated"] == table["calibrated"].iloc[0]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def of_one_subject(*signals):
    recordings = [recording(x) for x in signals]
    return Corpus([Entry(item, "ann") for item in recordings])


@pytest.fixture(scope="module")
def model():
    return random_model(fmin=1, reference="average", baseline=True, reject=1e-3)


@pytest.fixture(scope="module")
def port(model):
    with served(model, max_request_mb=2, max_windows=700) as port:
        yield port


@pytest.fixture
def in_one_batch(monkeypatch):
    """Makes these calls, and holds the model until all the others wait behind the first."""

    def call_all(*calls):
        score, answer, queued = scoring.Scorer.score, batching.Batcher.answer, []
        entered, release = threading.Event(), threading.Event()

        def score_later(self, jobs):
            entered.set()
            assert release.wait(PATIENCE)
            score(self, jobs)

        def answer_and_count(self, query):
            queued.append(query)
            return answer(self, query)

        monkeypatch.setattr(scoring.Scorer, "score", score_later)
        monkeypatch.setattr(batching.Batcher, "answer", answer_and_count)
        with ThreadPoolExecutor(len(calls)) as clients:
            try:
                results = [clients.submit(calls[0])]
                assert entered.wait(PATIENCE)
                results += map(clients.submit, calls[1:])
                wait_until(lambda: len(queued) == len(calls))
            finally:
                release.set()
        return [result.result() for result in results[1:]]

    return call_all


def test_the_client_reads_health_and_metadata(port):
    with client_of(port) as client:
        assert client.is_server_live() and client.is_server_ready()
        assert client.is_model_ready("eegtorch", "1")
        assert not client.is_model_ready("eegtorch", "2") and not client.is_model_ready("other")
        assert "binary_tensor_data" in client.get_server_metadata()["extensions"]
        metadata = client.get_model_metadata("eegtorch")
        config = client.get_model_config("eegtorch", "1")
        with pytest.raises(InferenceServerException, match="predictions come from POST"):
            client.get_model_repository_index()
    assert [item["name"] for item in metadata["inputs"]] == ["signal", "cues"]
    assert metadata["outputs"][0] == {"name": "probabilities", "datatype": "FP32", "shape": [-1, 3]}
    assert json.loads(metadata["parameters"]["classes"]) == list(CLASSES)
    assert json.loads(config["parameters"]["ch_names"]["string_value"]) == list(CHANNELS)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("seconds", [5, 31])
def test_a_signal_gets_what_predict_gives(port, model, seconds, binary):
    outputs = [triton.InferRequestedOutput(name, binary) for name in ("onsets", "probabilities")]
    how = {"outputs": outputs, "request_id": "é1", "model_version": "1"}
    for seed in range(2):  # The second goes by the plan of the first.
        x = mixed_noise(seconds, seed).astype(np.float32)
        answer = ask(port, x, binary=binary, how=how)
        assert_as_predicted(answer, model.predict(x))
    assert answer["id"] == "é1" and answer["calibrated"] == (seconds > 20)
    assert ("10 windows" in answer.get("why_not_calibrated", "")) == (seconds < 20)


@pytest.mark.parametrize("compression", ["gzip", "deflate"])
def test_a_compressed_request_is_understood(port, model, compression):
    how = {f"{kind}_compression_algorithm": compression for kind in ("request", "response")}
    assert_as_predicted(ask(port, ONE_WINDOW, how=how), model.predict(ONE_WINDOW))


def test_json_may_be_nested_and_have_null_for_nan(port, model):
    x = mixed_noise(6, 0)
    x[1, 300] = np.nan
    rows = [[None if np.isnan(value) else value for value in row] for row in x.tolist()]
    status, answer = fetch(port, message(x, data=rows))
    assert status == 200 and answer["parameters"]["why_dropped"] == "1 (NaN samples)"
    expected = model.predict(x)[COLUMNS].to_numpy().ravel()
    np.testing.assert_allclose(answer["outputs"][0]["data"], expected, atol=1e-4)


def test_windows_start_at_the_cues(port, model):
    for seed, shift in ((0, 0.0), (1, 0.0), (2, 0.4)):
        x, cues = mixed_noise(30, seed), shift + np.r_[29, 1.3:27:2.1]
        answer = ask(port, x, cues)
        assert_as_predicted(answer, model.predict(recording(x, cues)))
        assert (answer["dropped"], answer["why_dropped"]) == (1, "1 (past the end)")


@pytest.mark.parametrize(
    ("names", "parameters", "options"),
    [
        ("pz,ECG,EEG C4-REF,Cz,C3", {"step": "0.5"}, {"step": 0.5}),
        ('["Pz","O1","C4","Cz","C3"]', {"calibrate": "false"}, {"calibrate": False}),
        ("Pz,O1,C4,Fz,C3", {"fill_missing": True}, {"fill_missing": True}),
        ("Pz,O1,C4,Cz,C3", {"skew": '{"C3": 0.003}'}, {"skew": {"C3": 0.003}}),
        ("Pz,O1,C4,Cz,C3", {"skew": "auto"}, {"skew": "auto"}),
    ],
)
def test_a_request_states_its_rate_channels_and_unit(port, model, names, parameters, options):
    reading = {"sfreq": 200.0, "ch_names": names, "unit": "uV"}
    for seed in range(2):
        x = (1e6 * mixed_noise(24, seed, channels=range(5), sfreq=200)).astype(np.int16)
        answer = ask(port, x, **reading, **parameters)
        assert_as_predicted(answer, model.predict(x, reading=reading, **options))
        assert ("interpolated" in answer.get("notes", "")) == ("fill_missing" in parameters)


@pytest.mark.parametrize(
    ("place", "factor"),
    [
        (np.s_[2, 700], np.nan),
        (np.s_[:, 300:313], 0),
        (np.s_[1, 256:512], 0),
        (np.s_[1], 0),
        (np.s_[1], 1e-3),
        (np.s_[0, 600:604], 300),
    ],
    ids=["nan", "padding", "still", "flat", "nearly flat", "spike"],
)
def test_a_flaw_is_found_after_a_sound_signal_of_that_length(port, model, place, factor):
    x = mixed_noise(8, 0)
    sound = ask(port, x)
    x[place] *= factor
    answer = ask(port, x)
    assert_as_predicted(answer, model.predict(x))
    assert not np.array_equal(answer["probabilities"], sound["probabilities"])


def test_sound_signals_of_one_length_are_read_only_once(port, monkeypatch):
    ask(port, mixed_noise(7, 0))
    monkeypatch.delattr(cutting._Reader, "entry")
    assert len(ask(port, mixed_noise(7, 1))["onsets"]) == 3


def test_a_wrong_unit_is_noted():
    with served(random_model("band_power")) as port:
        assert "notes" not in ask(port, ONE_WINDOW)
        assert "implausible for EEG; check unit" in ask(port, 1e6 * ONE_WINDOW)["notes"]


def test_the_servers_settings_hold_unless_a_request_says_otherwise(model):
    reading = {"sfreq": 256, "unit": "mV", "ch_names": CHANNELS[::-1]}
    settings = {"calibrate_on": recording(mixed_noise(40, 5)), "step": 1, "skew": {"Cz": 0.002}}
    x = 1e3 * mixed_noise(6, 0, sfreq=256)
    as_read = eegtorch.read(x, **reading)
    with served(model, reading=reading, **settings) as port:
        assert_as_predicted(ask(port, x), model.predict(as_read, **settings))
        plain = ask(port, x, calibrate=False, skew=False, step=2)
        assert_as_predicted(plain, model.predict(as_read, calibrate=False))
        assert ask(port, x, [0.5])["onsets"].tolist() == [0.5]


def test_a_number_is_served_and_cues_need_no_training_on_them():
    sizes = {"ch_names": CHANNELS, "sfreq": SFREQ, "n_times": 256}
    network = build(NetworkSpec(architecture="tangent", classes=["age"], continuous=True, **sizes))
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter)
    pipeline = {"preprocessing": {}, "windowing": {"duration": 2}}
    model, x = TrainedModel(network, None, pipeline, "subject"), mixed_noise(8, 0)
    with served(model) as port:
        assert_as_predicted(ask(port, x), model.predict(x), ["prediction"])
        assert_as_predicted(ask(port, x, [4.0, 6.0]), model.predict(x)[2:], ["prediction"])
        assert "400 subject has no effect" in refusal(port, x, subject="ann", keep="new")


def test_a_cohort_model_judges_a_subject_from_their_conditions(tmp_path):
    rng = np.random.default_rng(0)
    entries = [
        tiny.entry(tiny.patient(rng, 8, alpha=8 + 2 * (k % 2)), f"s{k}", "ab"[k % 2], condition=c)
        for k in range(6)
        for c in ("open", "closed")
    ]
    tiny.run(Corpus(entries), tmp_path / "run", model="cohort", cv={"folds": 0}, controls=False)
    model, columns = eegtorch.load(tmp_path / "run/model"), ["p_a", "p_b"]
    new = [
        tiny.entry(tiny.patient(rng, 8, alpha=9), "ann", None, condition=c)
        for c in ("open", "closed")
    ]
    first, second = (entry.source.data for entry in new)
    with served(model) as port:
        alone = ask(port, first, condition="open", subject="ann", keep="new")
        both = ask(port, second, condition="closed", subject="ann", keep="add")
        odd = ask(port, first * np.logspace(-1, 1, 8)[:, None])
        assert "400 Unknown condition 'shut'" in refusal(port, first, condition="shut")
    table = model.predict(Corpus(new[:1]))
    assert_as_predicted(alone, table, columns)
    assert_as_predicted(both, model.predict(Corpus(new))[4:], columns)
    assert "no signal in closed" in alone["notes"] and "notes" not in both
    assert alone["unfamiliar"].tolist() == [table["unfamiliar"][0]] and odd["unfamiliar"][0]


def test_a_subjects_calibration_is_kept_and_added_to():
    model = random_model(label_level="recording")
    first, second, later = mixed_noise(12, 0), mixed_noise(14, 1), mixed_noise(4, 2)
    with served(model) as port:
        assert refusal(port, later, subject="ann").startswith("404 The subject 'ann' is not kept")
        assert refusal(port, first, subject="ann", keep="add").startswith("404")
        assert_as_predicted(ask(port, first, subject="ann", keep="new"), model.predict(first))
        assert "409 The subject 'ann' has no calibration" in refusal(port, later, subject="ann")
        both = of_one_subject(first, second)
        assert_as_predicted(ask(port, second, subject="ann", keep="add"), model.predict(both)[6:])
        assert refusal(port, second[:, :9], subject="ann", keep="new").startswith("400")
        expected = model.predict(later, calibrate_on=both)
        for _ in range(2):  # Neither a use nor a refusal changes it.
            assert_as_predicted(ask(port, later, subject="ann"), expected)
        assert not ask(port, later, subject="ann", keep="new")["calibrated"]


def test_more_windows_than_a_calibration_takes_are_sampled_as_in_predict(port, model):
    x = mixed_noise(40, 0)
    answer = ask(port, x, step=0.0625, subject="long", keep="new")
    assert len(answer["onsets"]) > 512
    assert_as_predicted(answer, model.predict(x, step=0.0625))


def test_a_subjects_sample_stays_bounded_and_even():
    subject = Subject()
    for numbers in torch.arange(6000).split(30):
        subject = subject.with_recording({"number": numbers}, 30, None).thinned()
    kept = subject.summaries()["number"].numpy()
    assert len(kept) == 512
    assert np.ptp(np.bincount(kept // 1000)) < 5 and np.ptp(np.bincount(kept % 2)) < 10


def test_the_store_drops_who_was_used_longest_ago():
    x = mixed_noise(20, 0)
    with served(random_model("band_power"), store_mb=0.04) as port:  # room for two
        for name in ("ann", "bob", "bob"):
            ask(port, x, subject=name, keep="new")
        ask(port, x, subject="ann")
        ask(port, x, subject="eve", keep="new")
        assert refusal(port, x, subject="bob").startswith("404")
        assert "413 Keeping" in refusal(port, x, subject="ann", keep="add", step=0.02)
        assert (
            ask(port, x, subject="ann")["calibrated"] and ask(port, x, subject="eve")["calibrated"]
        )


@pytest.mark.parametrize(
    ("x", "parameters", "cause"),
    [
        (ONE_WINDOW.T, {}, "400 signal has 256 rows for 4 channel names"),
        (ONE_WINDOW[None], {}, "400 The shape of signal must be [channels, times]"),
        (ONE_WINDOW[:, :0], {}, "400 The number of times in signal"),
        (ONE_WINDOW > 0, {}, "400 Unknown datatype of signal 'BOOL'"),
        (ONE_WINDOW[:, :100], {}, "400 the signal is shorter than the model's window"),
        (ONE_WINDOW * np.nan, {}, "400 the signal has no usable window; dropped: 1 (NaN"),
        (None, {"cues": [0.0]}, "400 The input signal is needed"),
        (ONE_WINDOW, {"cues": [128]}, "400 cues must be seconds within the signal's 2"),
        (ONE_WINDOW, {"cues": [np.nan]}, "400 cues must be seconds"),
        (ONE_WINDOW, {"cues": [0.0], "step": 1}, "400 step contradicts"),
        (ONE_WINDOW, {"cues": np.zeros(701)}, "413 signal would give 701 windows"),
        (ONE_WINDOW, {"sfreq": 1e-3}, "413 signal lasts 256000 s"),
        (ONE_WINDOW, {"sfreq": 0}, "400 sfreq must be a number of Hz above 0"),
        (ONE_WINDOW, {"sfreq": "fast"}, "400 sfreq must be a number"),
        (ONE_WINDOW, {"sfreq": 10**400}, "400 sfreq must be a number"),
        (ONE_WINDOW, {"step": "nan"}, "400 step must be a number of seconds"),
        (ONE_WINDOW, {"step": 1e-9}, "400 step must span a sample"),
        (ONE_WINDOW, {"unit": "tesla"}, "400 Unknown unit 'tesla'"),
        (ONE_WINDOW, {"ch_names": "C3,C3,C4,Pz"}, "400 the signal has more than one channel"),
        (ONE_WINDOW, {"ch_names": "C3,O1,C4,Pz"}, "missing with fill_missing=true"),
        (ONE_WINDOW, {"ch_names": "names.txt"}, "400 signal has 4 rows for 1 channel names"),
        (ONE_WINDOW, {"skew": "delays.json"}, "400 skew is not valid JSON"),
        (ONE_WINDOW, {"skew": '{"C3": 0.02}', "sfreq": 1e5}, "400 The skew spans over 32"),
        (ONE_WINDOW, {"calibrate": "maybe"}, "400 calibrate must be true or false"),
        (ONE_WINDOW, {"calibrate_on": "a.edf"}, "400 Unknown parameter 'calibrate_on'"),
        (ONE_WINDOW, {"plugins": "mine.py"}, "400 Unknown parameter 'plugins'"),
        (ONE_WINDOW, {"keep": "new"}, "400 keep needs the parameter subject"),
        (ONE_WINDOW, {"subject": "a", "keep": "all"}, "400 Unknown value of keep 'all'"),
        (ONE_WINDOW, {"subject": "a", "calibrate": False}, "400 subject contradicts"),
        (ONE_WINDOW, {"condition": "rest"}, "400 condition has no effect"),
        (np.zeros((4, 70_000)), {}, "413 The request is larger than max_request_mb=2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused_with_its_cause(port, x, parameters, cause):
    assert cause in refusal(port, x, **parameters)


JSON_LENGTH, GZIP = "Inference-Header-Content-Length", {"Content-Encoding": "gzip"}


@pytest.mark.parametrize(
    ("body", "headers", "cause"),
    [
        ("{", {}, "400 The body is not valid JSON"),
        ("[]", {}, "400 Each field of a request must be in a JSON object"),
        ("[" * 5000, {}, "400 The body is not valid JSON"),
        ("[" + "[]," * 20_000, {}, "400 The body has over 10,000 lists"),
        ({}, {}, "400 inputs must be a JSON list"),
        (message(name="eeg"), {}, "400 Unknown input 'eeg'"),
        ({"inputs": 2 * message()["inputs"]}, {}, "400 The input signal is named twice"),
        (message() | {"outputs": [{"name": "logits"}]}, {}, "400 Unknown output 'logits'"),
        (message() | {"id": 5}, {}, "400 id must be a text"),
        (message(shape=[4, 2**40]), {}, "400 The data of signal do not have its shape"),
        (message(data=ONE_WINDOW.T.tolist()), {}, "400 The data of signal do not have its shape"),
        (message(data=["1"] * 1024), {}, "400 The data of signal must be numbers"),
        (message(datatype="INT16"), {}, "400 The data of signal do not fit its datatype"),
        (message(parameters={"shared_memory_region": "a"}), {}, "400 Unknown parameter of signal"),
        (message(data=None, parameters={"binary_data_size": 8192}), {}, "the body has 0 for it"),
        (message(), {JSON_LENGTH: "-1"}, f"400 {JSON_LENGTH} must count"),
        ('{"inputs": []}abc', {JSON_LENGTH: "14"}, "400 The body ends in 3 bytes"),
        (message(), {"Content-Encoding": "br"}, "415 Unknown Content-Encoding 'br'"),
        (message(), GZIP, "400 The body is not valid gzip"),
        (gzip.compress(b"{}")[:-4], GZIP, "400 The body is not one whole gzip stream"),
        (gzip.compress(bytes(3 * 2**20)), GZIP, "413 The request is larger"),
        ((bytes(2**20),) * 3, {}, "413 The request is larger"),  # in chunks, of no stated length
        (message(), {"Origin": "https://page.example"}, "403 Without a token"),
        (message(), {"Host": "page.example:8000"}, "403 Without a token"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_cause(port, body, headers, cause):
    status, answer = fetch(port, body, headers)
    assert cause in f"{status} {answer['error']}"


def test_requests_are_batched_and_a_bad_one_spoils_no_other(port, model, in_one_batch, monkeypatch):
    summarize, sizes = type(model.uncalibrated).summarize, []

    def fail_on_loud_windows(self, x):
        sizes.append(len(x))
        if x.abs().max() > 1e-4:
            raise RuntimeError("too loud")
        return summarize(self, x)

    signals = [mixed_noise(4, seed) for seed in range(3)]
    expected = [model.predict(x) for x in signals]
    monkeypatch.setattr(type(model.uncalibrated), "summarize", fail_on_loud_windows)
    *answers, loud, flat = in_one_batch(
        *(partial(ask, port, x) for x in (ONE_WINDOW, *signals)),
        *(partial(refusal, port, factor * signals[0]) for factor in (5, 0)),
    )
    for answer, table in zip(answers, expected, strict=True):
        assert_as_predicted(answer, table)
    assert "500 The server failed on this signal (RuntimeError: too loud)" in loud
    assert "400 the signal has no usable window" in flat
    assert sizes == [1, 8, 2, 2, 2, 2]


def test_signals_that_are_cut_together_get_their_own_windows(model):
    layout = Layout(SFREQ, CHANNELS, "V", None, None, "null")
    cutter = cutting.Cutter(model, Reading(), torch.device("cpu"))
    signals = [mixed_noise(5, seed) for seed in range(5)]
    signals[2][1] = 0
    cuts = cutter.cut([Query(x, (), layout, 2, calibrate=False) for x in signals])
    for x, cut in zip(signals, cuts, strict=True):
        alone = prepare(Entry(recording(x), "ann"), Pipeline.from_dict(model.pipeline))
        np.testing.assert_allclose(cut.windows, alone.data, atol=1e-11)


def test_each_request_in_a_batch_keeps_its_own_calibration(port, model, in_one_batch):
    kept = {name: mixed_noise(20, k) for k, name in enumerate(["ann", "bob"])}
    for name, x in kept.items():
        ask(port, x, subject=name, keep="new")
    signals = [mixed_noise(seconds, 9 + seconds) for seconds in (2, 4, 6, 8, 22)]
    pairs = list(zip(signals, ["ann", "bob", "ann", None, None], strict=True))
    calls = [partial(ask, port, x, subject=name) for x, name in pairs]
    answers = in_one_batch(partial(ask, port, ONE_WINDOW), *calls)
    for answer, (x, name) in zip(answers, pairs, strict=True):
        assert_as_predicted(answer, model.predict(x, calibrate_on=kept.get(name)))


def test_a_full_queue_refuses_at_once_and_answers_what_it_holds(model, monkeypatch):
    score, release = scoring.Scorer.score, threading.Event()
    monkeypatch.setattr(scoring.Scorer, "score", lambda *x: release.wait(PATIENCE) and score(*x))
    with served(model, max_queue=4, batch_size=1) as port, ThreadPoolExecutor(4) as clients:
        answers = [clients.submit(ask, port, ONE_WINDOW) for _ in range(4)]
        try:
            wait_until(lambda: fetch(port, "{")[0] == 503)
            assert "503 The queue is full" in refusal(port, ONE_WINDOW)
        finally:
            release.set()
        assert [len(answer.result()["onsets"]) for answer in answers] == [1] * 4


def test_another_device_gives_the_same_answers(model):
    """Without a server, as the pretence holds in one thread, and not in inference mode."""
    layout = Layout(SFREQ, CHANNELS, "V", None, None, "null")

    def probabilities(device):
        placed = copy.deepcopy(model).to(device)
        cutter = cutting.Cutter(placed, Reading(), device)
        scorer = scoring.Scorer(placed, cutter, SubjectStore(2**20), None, batch_size=8)
        for seed, keep in enumerate(["new", "add", None]):
            query = Query(mixed_noise(12, seed), (), layout, 6, True, "ann", keep)
            job = scoring.Job(query)
            with torch.no_grad():
                for step in (scorer.cut, scorer.score):
                    step.__wrapped__(scorer, [job])
            yield job.outcome.outputs["probabilities"]

    expected = list(probabilities(torch.device("cpu")))
    with pretended():
        np.testing.assert_allclose(list(probabilities(DEVICE)), expected, atol=1e-4)


def open_request(port, length):
    """A connection whose request the server has accepted, and whose body it awaits."""
    connection = socket.create_connection(("127.0.0.1", port), PATIENCE)
    head = f"POST {INFER} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n"
    connection.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
    assert b" 100 " in connection.recv(1024)
    return connection


def test_slow_and_endless_requests_are_cut_off(model):
    with (
        served(model, timeout=0.3) as port,
        socket.create_connection(("127.0.0.1", port), PATIENCE) as silent,
        open_request(port, 100) as slow,
    ):
        assert b" 408 " in slow.recv(1024)
        assert silent.recv(1024) == b""
    with served(model) as port, socket.create_connection(("127.0.0.1", port), 20) as endless:
        with pytest.raises(ConnectionError):
            endless.sendall(b"GET /v2 HTTP/1.1\r\nA: " + b"a" * 2**26)
        assert fetch(port, message())[0] == 200


def test_open_bodies_share_a_bounded_memory(model):
    with served(model, max_request_mb=1 / 32) as port:
        uploads = [open_request(port, 2**15) for _ in range(8)]
        for upload in uploads:
            upload.sendall(bytes(2**15 - 1))
        wait_until(lambda: "open requests take" in str(fetch(port, message())))
        for upload in uploads:
            upload.close()
        wait_until(lambda: fetch(port, message())[0] == 200)


def test_it_is_live_but_not_ready_until_it_is_warm(model, monkeypatch):
    seen = []
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match="Cannot listen"):
            serve(model, port=port)

    def look(*_):
        seen.extend(fetch(port, path=f"/v2/health/{name}")[0] for name in ("live", "ready"))
        seen.append(fetch(port, message())[0])

    monkeypatch.setattr(scoring.Scorer, "warm_up", look)
    with served(model, port=port):
        look()
    assert seen == [200, 400, 503, 200, 200, 200]


def test_a_token_is_demanded_of_all_but_the_probes(model, monkeypatch, caplog):
    monkeypatch.setenv("EEGTORCH_TOKEN", "s3cret")
    with served(model) as port:
        for header in ({}, {"Authorization": "Bearer s3cré"}, {"Authorization": "Basic s3cret"}):
            assert fetch(port, message(), header)[0] == 401
        assert fetch(port, path="/v2/models/eegtorch")[0] == 401
        assert fetch(port, path="/v2/health/ready")[0] == 200
        headers = {"Authorization": "Bearer s3cret", "Origin": "https://page.example"}
        assert len(ask(port, ONE_WINDOW, how={"headers": headers})["onsets"]) == 1
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("host=0.0.0.0", "needs a token"),
        ("host=server.example", "needs a token"),
        ("token=''", "token must be a text"),
        ("port=70000", "port must be"),
        ("max_queue=0", "max_queue must be"),
        ("timeout=null", "timeout must be"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_opened(setting, cause, cli, monkeypatch):
    monkeypatch.delenv("EEGTORCH_TOKEN", raising=False)
    code, _, errors = cli("serve", "model=absent", setting)
    assert code == 2 and cause in errors


def test_a_missing_extra_names_the_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert 'pip install "eegtorch[serve]"' in cli("serve", "model=absent")[2]


COMMAND = """
import sys
from eegtorch.commands import _main, _serve
announce, loaded = _serve._announce, set()
_serve._announce = lambda url: (loaded.update(sys.modules), announce(url))
code = _main.main()
print(*set(sys.modules) - loaded)
sys.exit(code)
"""


def test_the_command_imports_nothing_for_requests_and_finishes_them_at_sigterm(model, tmp_path):
    save(model, tmp_path / "model")
    command = [sys.executable, "-c", COMMAND, "serve", "model=model", "port=0", "device=cpu"]
    body = json.dumps(message()).encode()

    def is_closed():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) != 0

    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            line = server.stdout.readline()
            assert line.startswith("Ready at http://127.0.0.1:")
            port = int(line.rpartition(":")[2])
            other = {"sfreq": 100, "ch_names": "C3,Fz,C4,Pz", "fill_missing": True, "skew": "auto"}
            assert ask(port, mixed_noise(20, 0), subject="ann", keep="new", **other)["calibrated"]
            with open_request(port, len(body)) as accepted:
                server.send_signal(signal.SIGTERM)
                wait_until(is_closed)
                accepted.sendall(body)
                with closing(http.client.HTTPResponse(accepted)) as response:
                    response.begin()
                    answer = json.load(response)
            assert server.stdout.read().split() == []
            assert server.wait(PATIENCE) == 0
        finally:
            server.kill()
    expected = model.predict(ONE_WINDOW)[COLUMNS].iloc[0]
    np.testing.assert_allclose(answer["outputs"][0]["data"], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["lcmv", "eloreta"])
def test_a_model_of_regions_is_served_for_another_cap(source, tmp_path):
    def signal_of(seed):
        return recording(heads.mixed_noise(8, seed), (), heads.SFREQ, heads.NAMES)

    entries = [Entry(signal_of(k), str(k // 2), "ab"[k % 2]) for k in range(4)]
    steps = {"source": source, **heads.write_head(tmp_path)}
    quick = {"cv": {"folds": 0}, "controls": False, "model": tiny.MODEL}
    eegtorch.train(entries, tmp_path / "run", preprocess=steps, windows={"duration": 2}, **quick)
    x, names, model = heads.mixed_noise(24, 9)[::2], heads.NAMES[::2], tmp_path / "run/model"
    table = eegtorch.predict(model, recording(x, (), heads.SFREQ, names))
    with served(model) as port:
        assert_as_predicted(ask(port, x, ch_names=",".join(names)), table, ["p_a", "p_b"])
