import csv
import io
import shutil

import eeg_files as files
import mne
import mne_bids
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings, strategies as st

from eegtorch import InputError
from eegtorch.data import (
    Pipeline,
    Reading,
    Windowing,
    as_corpus,
    bids,
    load_windows,
    read,
    read_manifest,
)

NAMES = ["C3", "Cz", "C4"]
FILES = ["raw/a.edf", "raw/Zoë b.edf", "c.edf"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    for k, name in enumerate([*FILES, "Šuš č.edf"]):
        files.write_edf(folder / name, files.noise(3, 400, k), NAMES, events=[(1, None, "T1")])
    shutil.copy(folder / "c.edf", folder / "copy.edf")
    return folder


def manifest(folder, text, encoding="utf-8", **options):
    (folder / "list.csv").write_bytes(text.encode(encoding))
    return read_manifest(folder / "list.csv", **options)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.data())
def test_any_way_of_saving_gives_the_same_entries(folder, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    subjects = data.draw(st.permutations(["007", "NA", "1e3", "null", "Müller, J", "1.10"]))[:3]
    labels = [pick("None", "é", "a;b", 'say "x"', "0") for _ in FILES]
    separator, pad, slash = pick(",", ";", "\t"), pick("", " "), pick("/", "\\")
    start = pick("1.5", "1,5", "1.5 s", "0:00:01.5")
    header = [
        pick(str, str.upper, str.title)(name) for name in ("path", "subject", "label", "start")
    ]
    paths = [pick("", "./", "C:/lab/") + pick(str, str.upper)(name) for name in FILES]
    rows = [
        [p.replace("/", slash), *r, start] for p, *r in zip(paths, subjects, labels, strict=True)
    ]
    order, blank = data.draw(st.permutations(range(4))), pick([], [[]], [[""] * 4])
    body = [[pad + row[k] + pad for k in order] for row in [header, *rows]]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=pick("\n", "\r\n", "\r"))
    writer.writerows(
        [*pick([], [["Study 1, path list"]]), *blank, *body[:2], *blank, *body[2:], *blank]
    )
    corpus = manifest(
        folder, text.getvalue(), pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    )
    assert [(e.source, e.subject, e.label, e.start) for e in corpus.entries] == [
        (folder / name, *rest, 1.5) for name, *rest in zip(FILES, subjects, labels, strict=True)
    ]


def test_workbook(folder):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet()
    for row in (
        ["Cohort"],
        [],
        ["File", "Subject ID", "Group", "Stop (s)"],
        ["c.edf", 7, 1.0, 2.5],
    ):
        sheet.append(row)
    sheet["B4"].number_format = "000"
    book.save(folder / "list.xlsx")
    (entry,) = read_manifest(folder / "list.xlsx").entries
    assert (entry.subject, entry.label, entry.stop) == ("007", "1", 2.5)
    assert as_corpus(folder / "list.xlsx", labelled=False).entries[0].source == folder / "c.edf"


def test_a_stray_byte_spoils_only_its_own_cell(folder):
    text = "path,subject,label,note\nc.edf,1,éü,X\n".encode()
    (folder / "list.csv").write_bytes(text.replace(b"X", b"\xe9"))
    assert read_manifest(folder / "list.csv").classes == ("éü",)
    (folder / "list.csv").write_bytes(text.replace(b",1,", b",1\xe9,"))
    with pytest.raises(InputError, match="damaged letter"):
        read_manifest(folder / "list.csv")


def test_code_pages(folder, caplog):
    text = "path,subject,label\nŠuš č.edf,1,miruječ\n"
    assert manifest(folder, text, "cp1250").classes == ("miruječ",)
    text = "path,subject,label\nc.edf,1,покой\n"
    (folder / "list.csv").write_bytes(text.encode("cp1251"))
    assert read_manifest(folder / "list.csv", encoding="cp1251").classes == ("покой",)
    assert not caplog.messages
    read_manifest(folder / "list.csv")
    assert "data.encoding" in caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("c.edf,1,x\n./raw/../c.edf,2,x", "lines 2 and 3 list the same recording"),
        ("c.edf,1,x\ncopy.edf,2,y", "same recording.*copy.edf"),
        (
            "c.edf,1,PD\nraw/a.edf,2,pd",
            "labels 'PD' .line 2. and 'pd' .line 3. differ only in case",
        ),
        ("c.edf,S1,x\nraw/a.edf,s1,y", "subjects 'S1'.*differ only in case"),
        ("c.edf,1,x\nc.edf,1,y", "same samples the labels 'x' and 'y'"),
        ("c.edf,1,x\n\nd.edf,2,y", "line 4: there is no file"),
        ("c.edf,,x", "line 2: the subject is empty"),
        ("c.edf,1,", "line 2: the label is empty"),
        ("c.edf,1,x,soon", "start 'soon' is not a number"),
        ('c.edf,1,x,"1,250"', "may mean 1250 or 1.25"),
        ("c.edf,1,x,3,2", "stop .2. later"),
        ("c.edf,1,x,1,5,2,5", "more cells than the header"),
        ("", "lists no recording"),
    ],
)
def test_mistakes_are_named(folder, rows, message):
    with pytest.raises(InputError, match=f"list.csv.*{message}"):
        manifest(folder, f"path,subject,label,start,stop\n{rows}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("path,label\nc.edf,x", "no column 'subject'"),
        ("path,subject\nc.edf,1", "'label'"),
    ],
)
def test_missing_columns(folder, text, message):
    with pytest.raises(InputError, match=message):
        manifest(folder, text)


def test_unlabelled_manifests_ignore_their_labels(folder):
    text = "path,subject,label,label\nc.edf,1,PD\nc.edf,1,pd\nraw/a.edf,2,\n"
    corpus = manifest(folder, text, labelled=False)
    assert ([entry.label for entry in corpus.entries], corpus.classes) == ([None, None], ())
    assert manifest(folder, "path\nc.edf\n", labelled=False).subjects == ["c"]


def test_optional_columns(folder):
    corpus = manifest(folder, "path,subject,condition,simulated\nc.edf,1,rest,TRUE\n")
    assert (corpus.classes, corpus.entries[0].condition, corpus.simulated) == (
        ("rest",),
        "rest",
        True,
    )
    assert not manifest(folder, "path,subject,label\nc.edf,1,x\n").simulated
    for corpus in (
        manifest(folder, "path,subject\nc.edf,1\n", cues={"T1": "left"}),
        manifest(folder, "path,subject,cues\nc.edf,1,T1=left; T2=right\n"),
    ):
        table = load_windows(corpus, Pipeline(windowing=Windowing(duration=2))).table
        assert table[["onset", "label"]].to_numpy().tolist() == [[1, "left"]]


def test_reading_columns_come_before_the_config(tmp_path):
    for name in "ab":
        np.save(tmp_path / name, files.noise(2, 500))
    manifest(
        tmp_path, "path,sfreq,ch_names,rename\na.npy,250,C3 C4,\nb.npy,,,Ch2=Oz\n", labelled=False
    )
    entries = as_corpus(
        tmp_path / "list.csv", reading=Reading(sfreq=100, unit="uV"), labelled=False
    ).entries
    found = [(entry.read().sfreq, entry.read().ch_names) for entry in entries]
    assert found == [(250, ["C3", "C4"]), (100, ["Ch1", "Oz"])]


def test_a_folder_gives_its_recordings_and_nothing_else(tmp_path):
    for name in ("ann/rest.edf", "bob/rest.EDF", "S002R03.edf", "._junk.edf"):
        files.write_edf(tmp_path / name, files.noise(3, 100), NAMES)
    files.write_brainvision(tmp_path / "vision.vhdr", files.noise(3, 100), NAMES)
    (tmp_path / "muse.csv").write_text("time,TP9,AF7\n" + "0,1,2\n" * 5)
    (tmp_path / "ages.csv").write_text("subject,age,score\n" + "1,20,3\n" * 5)
    (tmp_path / "README.txt").write_text("Recorded in 2024.")
    raw = mne.io.RawArray(
        np.zeros((3, 150_000)), mne.create_info(NAMES, 100, "eeg"), verbose="error"
    )
    assert len(raw.save(tmp_path / "long_raw.fif", split_size="2MB", verbose="error")) > 1
    subjects = [entry.subject for entry in as_corpus(tmp_path, labelled=False).entries]
    assert subjects == ["S002", "ann/rest", "bob/rest", "long_raw", "muse", "vision"]
    assert as_corpus(tmp_path / "muse.csv", labelled=False).entries[0].subject == "muse"
    assert read(tmp_path / "long_raw.fif").duration == 1500


def test_bids_as_mne_bids_writes_it(tmp_path):
    root = tmp_path / "study"
    for k, subject in enumerate(["01", "02"]):
        path = files.write_edf(tmp_path / "a.edf", files.noise(4, 400, k), [*NAMES, "Fp1"])
        raw = mne.io.read_raw_edf(path, verbose="error").set_channel_types({"Fp1": "eog"})
        raw.set_annotations(mne.Annotations([1, 2], 0, ["go", "stop"])).info["bads"] = ["Cz"]
        where = mne_bids.BIDSPath(subject, "1", "rest", root=root, datatype="eeg")
        mne_bids.write_raw_bids(raw, where, event_id={"go": 1, "stop": 2}, verbose="error")
    files.write_edf(root / "derivatives/sub-01_task-rest_eeg.edf", files.noise(3, 100), NAMES)
    (root / "participants.tsv").write_text("participant_id\tGroup\nsub-01\tPD\nsub-02\tET\n")
    assert [entry.subject for entry in as_corpus(root, labelled=False).entries] == [
        "sub-01",
        "sub-02",
    ]
    recording = read(root / "sub-01")
    assert (recording.ch_names, recording.bads, len(recording.eog)) == (NAMES, ("Cz",), 1)
    assert recording.events == ((1, 0, "go"), (2, 0, "stop"))
    assert [(e.label, e.condition) for e in bids(root).entries] == [("PD", "rest"), ("ET", "rest")]
    assert bids(root, cues={"go": "a", "stop": "b"}).classes == ("a", "b")
    with pytest.raises(InputError, match="task, session, group"):
        bids(root, label="age")
    with pytest.raises(InputError, match="data=bids"):
        read_manifest(root)
