"""Real LSL outlets and inlets, which find each other on 127.0.0.1 only."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from random_models import CHANNELS, COLUMNS, mixed_noise, random_model, write_recording

from eegtorch.workflows import predict, stream

# No multicast or broadcast address, and a session that other test runs do not share.
LOOPBACK_ONLY = f"""
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {uuid.uuid4().hex}
[log]
level = -3
"""
RATE, PATIENCE = 250, 120
NAMES = ("Pz", "C4", "ACC_X", "C3", "Cz")


@pytest.fixture(scope="module")
def lsl(tmp_path_factory):
    """liblsl reads its settings once, so they are in place before it is even imported."""
    assert "mne_lsl" not in sys.modules or "LSLAPICFG" in os.environ
    path = tmp_path_factory.mktemp("lsl") / "lsl_api.cfg"
    path.write_text(LOOPBACK_ONLY)
    os.environ["LSLAPICFG"] = str(path)
    return pytest.importorskip("mne_lsl.lsl")


def amplifier(lsl, name, *, names=NAMES, rate=RATE, unit="microvolts"):
    info = lsl.StreamInfo(name, "EEG", len(names), rate, "float64", f"{name}-id")
    info.set_channel_names(names)
    if unit:
        info.set_channel_units(unit)
    return lsl.StreamOutlet(info)


def send(outlet, data, clock):
    """In uneven chunks, stamped from ``clock`` on."""
    clocks = clock + np.arange(data.shape[1]) / outlet.sfreq
    edges = np.cumsum(np.random.default_rng(0).integers(2, 60, data.shape[1]))
    for part in np.split(np.arange(data.shape[1]), edges[edges < data.shape[1] - 1]):
        outlet.push_chunk(np.ascontiguousarray(data[:, part].T), clocks[part])


class Session:
    """A stream in a thread. Leaving the block interrupts it at its next record."""

    def __init__(self, source, **options):
        self.records, self._news, self._over = [], queue.Queue(), threading.Event()
        self._thread = ThreadPoolExecutor(1)
        options = {"timeout": PATIENCE, "reconnect": 10, "on_record": self._take, **options}
        self.future = self._thread.submit(stream, source, **options)
        self.future.add_done_callback(lambda _: self._news.put(None))

    def _take(self, record):
        self.records.append(record)
        self._news.put(record)
        if self._over.is_set() and record["event"] != "end":
            raise KeyboardInterrupt

    def wait_for(self, event, count=1):
        while count:
            record = self._news.get(timeout=PATIENCE)
            assert record is not None, self.future.result()
            count -= record["event"] == event

    def table(self):
        return pd.DataFrame([record for record in self.records if record["event"] == "prediction"])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._over.set()
        self._thread.shutdown()


@pytest.fixture(scope="module")
def model():
    return random_model(options={"bands": ["alpha"]}, calibrated=False, causal=True, fmin=0.5)


def offline(model, folder, data, *, names=NAMES, rate=RATE, cues=(), **options):
    path = write_recording(
        folder / "x_raw.fif", 0, 0, channels=names, sfreq=rate, data=data, cues=cues
    )
    return pd.read_csv(predict(model, path, folder / "out", overwrite=True, **options))


@pytest.mark.slow
def test_a_live_source_with_a_dropout_and_a_restart(lsl, model, tmp_path, caplog):
    parts = [mixed_noise(6, seed, channels=NAMES, sfreq=RATE) for seed in range(2)]
    parts.append(mixed_noise(6, 2, sfreq=128))
    outlet, clock = amplifier(lsl, "amp"), lsl.local_clock()
    with Session("lsl:amp", model=model, step=1, outlet="scores", reconnect=5) as session:
        session.wait_for("connected")
        (found,) = lsl.resolve_streams(PATIENCE, name="scores")
        assert "local network can read the LSL outlet 'scores'" in caplog.text
        inlet = lsl.StreamInlet(found)
        inlet.open_stream(PATIENCE)
        send(outlet, 1e6 * parts[0], clock)
        session.wait_for("stalled")
        send(outlet, 1e6 * parts[1], clock + 9)
        session.wait_for("prediction", 5)
        published, stamps = map(np.array, inlet.pull_chunk(PATIENCE, 10))
        assert inlet.get_sinfo().get_channel_names() == COLUMNS

        # It comes back with other channels, at another rate and in volts that it does not state.
        del outlet
        session.wait_for("lost")
        outlet = amplifier(lsl, "amp", names=CHANNELS, rate=128, unit=None)
        session.wait_for("reconnected")
        send(outlet, parts[2], clock + 20)
        session.wait_for("prediction", 5)
        del outlet, inlet
        summary = session.future.result(PATIENCE)

    expected = [offline(model, tmp_path, part, step=1) for part in parts[:2]]
    expected.append(offline(model, tmp_path, parts[2], names=CHANNELS, rate=128, step=1))
    live = session.table()
    np.testing.assert_allclose(live[COLUMNS], pd.concat(expected)[COLUMNS], atol=1e-5)
    onsets = np.add.outer([0, 9, 20], np.arange(5)).ravel()
    np.testing.assert_allclose(live["onset"], onsets, atol=0.02)
    np.testing.assert_allclose(published, live[COLUMNS][:10], atol=1e-7)
    np.testing.assert_allclose(stamps - clock, onsets[:10] + 2 - 11 / 128, atol=0.02)
    assert [summary[key] for key in ("dropouts", "reconnections", "ended")] == [2, 1, "lost"]


def test_markers_cut_the_windows(lsl, model, tmp_path, monkeypatch):
    monkeypatch.setattr(model, "training_data", {"cue_events": {"T1": ["T1"]}})
    data = mixed_noise(9, 0, channels=NAMES, sfreq=RATE)
    cues = [(0.25, "response/T1"), (0.5, "T1"), (2.0, "pause"), (3.25, "T0"), (6.5, "T2")]
    outlet = amplifier(lsl, "cap", unit="-3")
    markers = lsl.StreamOutlet(lsl.StreamInfo("cues", "Markers", 1, 0.0, "string", "cues-id"))
    with Session("cap", model=model, markers="cues", seconds=9) as session:
        session.wait_for("connected")
        clock = lsl.local_clock()
        for onset, name in cues:
            markers.push_sample([name], clock + onset)
        threading.Event().wait(0.5)  # the two streams travel apart, and the EEG takes no time here
        send(outlet, 1e3 * data, clock)
        session.future.result(PATIENCE)
    expected = offline(model, tmp_path, data, cues=cues)
    assert session.table()["onset"].tolist() == [0.5, 3.25, 6.5]
    (notice,) = (record for record in session.records if record["event"] == "marker")
    assert "'response/T1' is ignored" in notice["message"]
    np.testing.assert_allclose(session.table()[COLUMNS], expected[COLUMNS], atol=1e-5)


def test_a_source_that_is_absent_or_ambiguous(lsl, cli):
    outlets = [amplifier(lsl, name) for name in ("one", "two")]
    code, _, errors = cli("stream", "source=lsl:three", "timeout=0.1")
    assert (code, len(errors.splitlines()), "one (EEG), two (EEG)" in errors) == (2, 1, True)
    assert "Several streams match" in cli("stream", "source=lsl")[2]
    outlets.clear()


def test_ctrl_c_ends_the_command_cleanly(lsl):
    outlet = amplifier(lsl, "headset")
    command = [sys.executable, "-m", "eegtorch", "stream", "source=lsl:headset", "step=1"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs, and so perhaps these tests, deaf to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert json.loads(process.stdout.readline())["event"] == "connected"
            send(outlet, 1e6 * mixed_noise(4, 0, channels=NAMES, sfreq=RATE), lsl.local_clock())
            while (record := json.loads(process.stdout.readline()))["event"] != "connectivity":
                pass
            process.send_signal(signal.SIGINT)
            printed, errors = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert 0 < record["alpha"] < 1
    assert (process.returncode, "Traceback" in errors) == (0, False)
    assert json.loads(printed.splitlines()[-1])["ended"] == "interrupted"
