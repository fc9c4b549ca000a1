import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest import mock

import eeg_files as files
import numpy as np
import pytest

from eegtorch import InputError
from eegtorch._channels import TEN_TWENTY
from eegtorch.data import (
    Corpus,
    Pipeline,
    Preprocessing,
    clean_spans,
    eegmat,
    eegmmidb,
    load_windows,
)
from eegtorch.data._datasets.download import fetch

CONTENT = bytes(range(256)) * 40
CHECKSUM = hashlib.sha256(CONTENT).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, wanted = self.server, self.headers.get("Range")
        server.requests.append((self.path, wanted))
        content = server.files.get(self.path)
        start = int(wanted[6:-1]) if wanted and server.resumes else 0
        if content is None or start >= len(content):
            return self.send_error(404 if content is None else 416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", len(content) - start)
        self.end_headers()
        self.wfile.write(content[start : server.cut])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.resumes, server.cut = {"/a": CONTENT}, [], True, None
        server.url = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.mark.parametrize("resumes", [True, False])
def test_a_broken_download_resumes(server, tmp_path, resumes):
    server.cut, server.resumes = 4000, resumes
    with pytest.raises(InputError, match="again to resume"):
        fetch(f"{server.url}/a", tmp_path / "a", CHECKSUM)
    assert not (tmp_path / "a").exists()
    server.cut = None
    fetch(f"{server.url}/a", tmp_path / "a", CHECKSUM)
    assert server.requests[-1] == ("/a", "bytes=4000-")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [CONTENT]


def test_a_whole_part_is_accepted_and_a_wrong_one_discarded(server, tmp_path):
    (tmp_path / "a.part").write_bytes(b"wrong")
    with pytest.raises(InputError, match="checksum"):
        fetch(f"{server.url}/a", tmp_path / "a", CHECKSUM)
    assert not list(tmp_path.iterdir())
    (tmp_path / "a.part").write_bytes(CONTENT)
    fetch(f"{server.url}/a", tmp_path / "a", CHECKSUM)
    assert (tmp_path / "a").read_bytes() == CONTENT
    with pytest.raises(InputError, match="404"):
        fetch(f"{server.url}/b", tmp_path / "b")


def test_eegmat_downloads_what_is_missing_and_only_into_its_folder(server, tmp_path):
    names = ["Subject00_1.edf", "Subject00_2.edf", "../Subject01_1.edf"]
    server.files = {f"/{name}": CONTENT for name in names}
    server.files["/SHA256SUMS.txt"] = "".join(f"{CHECKSUM} {name}\n" for name in names).encode()
    for _ in range(2):
        corpus = eegmat(tmp_path / "eegmat", download=True, url=server.url)
    assert [entry.label for entry in corpus.entries] == ["rest", "arithmetic"]
    assert len(server.requests) == 3
    assert [file.name for file in tmp_path.iterdir()] == ["eegmat"]


def test_eegmmidb_asks_mne_for_the_missing_runs(tmp_path):
    def load_data(subject, runs, *, path, **options):
        (path / "deep").mkdir(exist_ok=True)
        (path / "deep" / f"S{subject:03}R{runs[0]:02}.edf").touch()

    (tmp_path / "S002R04.edf").touch()
    with mock.patch("mne.datasets.eegbci.load_data", side_effect=load_data) as spy:
        assert len(eegmmidb(tmp_path, subjects=[2], download=True).entries) == 3
        assert [call.args for call in spy.call_args_list] == [(2, [8]), (2, [12])]
        spy.side_effect = ConnectionError("offline")
        with pytest.raises(InputError, match=r"S003R04\.edf did not download.*offline"):
            eegmmidb(tmp_path, subjects=[3], download=True)
    with pytest.raises(InputError, match="of subject 3"):
        eegmmidb(tmp_path, subjects=3)


def test_eegmmidb_trusts_each_header_and_drops_trailing_zeros(tmp_path):
    events = [(4.0 * k, 4.0, f"T{k % 3}") for k in range(3)]
    for subject, sfreq in ((1, 160), (88, 128)):
        data = files.noise(19, 12 * sfreq, subject)
        data[:, -sfreq:] *= subject == 1
        files.write_edf(tmp_path / f"S{subject:03}R04.edf", data, TEN_TWENTY, sfreq, events)
    windows = load_windows(eegmmidb(tmp_path), Pipeline())
    assert windows.table["label"].tolist() == ["rest", "left", "right", "rest", "left"]
    assert (windows.dropped, windows.take(np.arange(5)).shape) == ({"flat signal": 1}, (5, 19, 512))


def test_real_eegmmidb(real_data):
    whole = eegmmidb(real_data / "eegmmidb", task="executed")
    assert [entry.source.name for entry in whole.entries] == ["S001R03.edf"]
    feet = eegmmidb(real_data / "eegmmidb", classes="fists_feet")
    assert ([e.source.name for e in feet.entries], feet.classes) == (
        ["S001R06.edf"],
        ("fists", "feet"),
    )
    windows = load_windows(whole, Pipeline())
    assert windows.pipeline.preprocessing.channels == TEN_TWENTY
    assert windows.table["label"].value_counts().to_dict() == {"rest": 15, "left": 8, "right": 7}
    cut = load_windows(
        eegmmidb(real_data / "eegmmidb-19ch", task="executed", subjects=[1]), Pipeline()
    )
    np.testing.assert_array_equal(windows.take(np.arange(30)), cut.take(np.arange(30)))
    assert len(Pipeline(Preprocessing(channels="all")).settled(whole).preprocessing.channels) == 64


def test_real_eegmat_loses_its_padding_and_nothing_else(real_data):
    corpus = eegmat(real_data / "eegmat", seconds=None)
    assert len(corpus.subjects) == 36
    for entry in corpus.entries:
        recording, ((onset, span),) = entry.read(), clean_spans(entry, Preprocessing())
        assert sorted(recording.ch_names) == sorted(TEN_TWENTY)
        is_cut = entry.label == "rest" and entry.subject not in ("Subject00", "Subject31")
        assert onset == 0
        kept = span.data.shape[1]
        padding = np.unique(recording.data[:, kept:], axis=1)  # a constant, then near-zeros
        assert padding.shape[1] == (0 if is_cut else 2)
        assert np.diff(span.data[:, -2:]).any()
    pair = Corpus(eegmat(real_data / "eegmat").entries[:2])
    assert load_windows(pair, Pipeline()).table["label"].value_counts().tolist() == [15, 15]


def test_real_count_quality_also_as_a_spreadsheet_saves_it(real_data, tmp_path):
    corpus = eegmat(real_data / "eegmat", label="count_quality")
    labels = [entry.label for entry in corpus.entries]
    assert (labels.count("good"), labels.count("poor"), corpus.label_level) == (52, 20, "subject")
    for entry in corpus.entries:
        (tmp_path / entry.source.name).touch()
    text = (real_data / "eegmat/subject-info.csv").read_text().upper().replace(",", " ;")
    (tmp_path / "subject-info.csv").write_text(f"Subjects\n{text}", "utf-16")
    assert [e.label for e in eegmat(tmp_path, label="count_quality").entries] == labels
