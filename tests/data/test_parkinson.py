"""The two OpenNeuro data sets, with generated signals beside real or made-up tables."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from eeg_files import write_eeglab

from eegtorch import InputError, data

RATE = 100
CHANNELS = ["Fp1", "Fp2", "F7", "F8", "C3", "C4", "O1", "O2", "VEOG", "X", "Y", "Z"]
NEW_MEXICO = {
    "participant_id": [f"sub-{k:03}" for k in range(1, 9)],
    "Group": ["PD", "CTL"] * 4,
    "sess1_Med": ["ON", "n/a", "OFF", "n/a"] * 2,
    "sess2_Med": ["OFF", "no s2", "ON", "no s2"] * 2,
    "sex": ["Male"] * 4 + ["Female"] * 4,
    "age": range(70, 78),
}
IOWA = {
    "participant_id": [f"sub-{k:03}" for k in range(1, 9)],
    "GROUP": ["PD", "Control"] * 4,
    "AGE": range(70, 78),
    "GENDER": list("MMMMFFFF"),
    "MOCA": [20, 29] * 4,
}


def write_tsv(table, path):
    pd.DataFrame(table).to_csv(path, sep="\t", index=False)


def read_tsv(path):
    return pd.read_csv(path, sep="\t", keep_default_na=False)


def made_up_events():
    names = ["Eyes Closed: Every 1000 ms"] * 60 + ["Eyes Open: Every 1000 ms"] * 60
    onsets = [*(10.5 + np.arange(60)), *(80.5 + np.arange(60)), 150]
    return {"onset": onsets, "duration": "n/a", "trial_type": [*names, "Standard Tone"]}


@pytest.fixture(params=["made up", "real"])
def download(request, tmp_path):
    """Eight subjects. Whatever is not marked as rest in ds003490 is a thousand times too large."""
    real = request.param == "real" and request.getfixturevalue("real_data") / "parkinson-metadata"

    def write(name):
        root, rng = tmp_path / name, np.random.default_rng(0)
        root.mkdir()
        people = pd.DataFrame(IOWA if name == "ds004584" else NEW_MEXICO)
        if real:
            people = read_tsv(shutil.copy(real / name / "participants.tsv", root))
            people = people.groupby("GROUP" if "GROUP" in people else "Group").head(4)
            models = sorted((real / name).glob("sub-*/**/*_channels.tsv"))
        else:
            write_tsv(people, root / "participants.tsv")
        for k, row in enumerate(people.to_dict("records")):
            sessions = ["ses-01", "ses-02"][: 1 + (row.get("Group") == "PD")]
            for parts in [[s] for s in sessions] if "Group" in row else [[]]:
                folder = root.joinpath(row["participant_id"], *parts, "eeg")
                folder.mkdir(parents=True)
                stem = folder / "_".join([row["participant_id"], *parts, "task-Rest"])
                names, events = CHANNELS, made_up_events()
                if real:
                    model = str(models[k % len(models)]).removesuffix("_channels.tsv")
                    for ending in ("_channels.tsv", "_events.tsv", "_eeg.json"):
                        shutil.copy(model + ending, f"{stem}{ending}")
                    names = read_tsv(f"{stem}_channels.tsv")["name"]
                    events = read_tsv(f"{stem}_events.tsv")
                elif parts:
                    write_tsv(events, f"{stem}_events.tsv")
                x = 10 * rng.normal(size=(len(names), RATE * (240 if parts else 20)))
                if parts:
                    gain, table = np.full(x.shape[1], 1e3), pd.DataFrame(events)
                    for onset in table["onset"][table["trial_type"].str.startswith("Eyes")]:
                        gain[round(onset * RATE) - 2 : round(onset * RATE) + RATE + 5] = 1
                    x *= gain
                write_eeglab(stem.with_name(f"{stem.name}_eeg.set"), x, list(names), RATE, fdt=True)
        return root, people

    return write


def test_ds003490_gives_the_rest_of_the_right_session(download):
    root, people = download("ds003490")
    corpus = data.ds003490(root)
    off = {
        row["participant_id"]: f"ses-0{1 + (row['sess2_Med'] == 'OFF')}"
        for row in people.to_dict("records")
    }
    assert [e.condition for e in corpus.entries] == ["eyes closed", "eyes open"] * 8
    assert all(off[entry.subject] in entry.name for entry in corpus.entries)
    assert all(entry.stop - entry.start == pytest.approx(60, abs=0.2) for entry in corpus.entries)
    windows = data.load_windows(corpus, data.Pipeline())
    assert (corpus.classes, list(np.bincount(windows.labels))) == (("control", "PD"), [120, 120])
    assert abs(windows.take(np.arange(len(windows)))).max() < 1e-4
    assert not {"VEOG", "X"} & set(windows.pipeline.preprocessing.channels)

    assert len(data.ds003490(root, medication="both", eyes="open").entries) == 12
    on = [entry for entry in data.ds003490(root, medication=True).entries if entry.label == "PD"]
    assert not any(off[entry.subject] in entry.name for entry in on)
    states = data.ds003490(root, label="medication")
    assert (states.label_level, len(states.subjects)) == ("recording", 4)
    assert all((off[e.subject] in e.name) == (e.label == "off") for e in states.entries)
    with pytest.raises(InputError, match="not that of ds004584"):
        data.ds004584(root)


@pytest.mark.parametrize("name", ["ds004584", "ds003490"])
@pytest.mark.slow
def test_one_command_trains(name, download, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("eegtorch.workflows._training.train.write_training_report", lambda *_: None)
    root, _ = download(name)
    quick = ["cv.repeats=2", "cv.folds=2", "ablations=0", "preprocess.channels=[Fp1,C3,C4,O1]"]
    command = ["train", "experiment=pd_et", f"data={name}", f"data.root={root}", *quick]
    code, out, _ = cli(*command, f"out={tmp_path / 'run'}")
    assert code == 0
    assert re.search(r"covariates \d\.\d{3}", out)
    assert "cannot be shown to tell control from PD" in out
    assert getattr(data, name)(root).covariates == ("age", "sex")


def test_a_missing_download_is_named(tmp_path):
    with pytest.raises(InputError, match="Download ds004584 from OpenNeuro"):
        data.ds004584(tmp_path)
