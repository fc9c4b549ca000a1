import itertools
import logging

import edfio
import eeg_files as files
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from scipy import io

from eegtorch import InputError
from eegtorch._channels import canonical_name
from eegtorch.data import Corpus, Entry, Pipeline, Preprocessing, Windowing, prepare, read

NAMES, UV = ["Fz", "C3", "C4", "Pz"], files.noise(4, 800)
AXES = ("epochs", "channels", "times")


def trials(count, length):
    smooth = scipy.signal.lfilter([1], [1, -0.8], files.noise(4, count * length))
    return smooth, smooth.reshape(4, count, length).swapaxes(0, 1)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(("count", "length"), [(10, 256), (60, 50)])
def test_any_order_of_axes_beside_names(order, count, length, tmp_path, caplog):
    x, epochs = trials(count, length)
    io.savemat(path := tmp_path / "a.mat", {"x": epochs.transpose(order), "clab": NAMES, "fs": 100})
    with caplog.at_level(logging.INFO):
        assert_allclose(read(path).data * 1e6, x)
    assert f"{length} times" in caplog.text
    np.save(path := tmp_path / "a.npy", epochs.transpose(order))
    assert_allclose(read(path, sfreq=100, axes=[AXES[k] for k in order]).data * 1e6, x)


@pytest.mark.parametrize("order", [(1, 2, 0), (2, 1, 0), (0, 1, 2)])
def test_matlab_s_usual_orders_without_names(order, tmp_path):
    x, epochs = trials(10, 256)
    io.savemat(
        path := tmp_path / "a.mat", {"data": epochs.transpose(order), "fs": 100, "y": [1, 2] * 5}
    )
    assert_allclose(read(path).data * 1e6, x)
    assert [e.name for e in read(path).events if e.name != "EDGE epoch"] == ["1", "2"] * 5


@pytest.mark.parametrize("seed", range(4))
def test_jitter_is_no_gap_and_a_loss_within_it_is(seed, tmp_path):
    wander = np.random.default_rng(seed).normal(0, 0.003, 100).cumsum().clip(-0.02, 0.02)
    times, x = np.arange(4000) / 500 + wander.repeat(40), files.noise(4, 4000).T
    for lost, expected in ((0, ()), (0.08, ((4, 0, "BAD_gap"),))):
        stream = "a", "EEG", 500, NAMES, "uV", times + lost * (np.arange(4000) >= 2000), x
        assert read(path := files.write_xdf(tmp_path / "a.xdf", stream)).events == expected
    assert read(path, shortest_gap=0.2).events == ()


def test_marked_cuts(tmp_path, caplog):
    info = mne.create_info(NAMES, 100, "eeg")
    epochs = mne.EpochsArray(
        1e-6 * UV.reshape(4, 2, 400).swapaxes(0, 1), info, tmin=-0.2, verbose="error"
    )
    epochs.to_data_frame().to_csv(tmp_path / "a.csv")
    signals = [edfio.BdfSignal(x, 100, label=name) for x, name in zip(UV, NAMES, strict=True)]
    status = 2.0**16 * (np.arange(800) % 400 < 9)
    signals.append(
        edfio.BdfSignal(status, 100, label="Status", physical_range=(-(2**23), 2**23 - 1))
    )
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    files.write_eeglab(tmp_path / "a.set", UV, NAMES, events=[(-99.0, 400.5), (1.0, 5)])
    for name in ("a.csv", "a.bdf", "a.set"):
        windows = prepare(Entry(tmp_path / name, "s"), Pipeline(windowing=Windowing(duration=3)))
        assert (windows.onsets.tolist(), windows.sfreq) == ([0, 4], 100)
    assert not caplog.text
    assert read(tmp_path / "a.csv").events[0] == (0.2, 0, "1")


@pytest.mark.parametrize(
    "name", ["C3-M1Ref", "C3-G2", "C3-Org", "C3-AA", "C3A2", "c3_avg", "C3/A1"]
)
def test_reference_suffixes(name):
    assert canonical_name(name) == "C3"


@pytest.mark.parametrize(
    ("channels", "eeg", "eyes"),
    [
        ("EEG:100 EEG(sec):100 THOR_RES:10 H.R.:1 Sound:400 Pdiff:100", ["EEG", "EEG(sec)"], 0),
        ("C3-M2:100 C4-M1:100 E1-M2:100 E2-M1:50", ["C3", "C4"], 2),
        ("C3:100 C4:100 E1:100 E2:100", ["C3", "C4"], 2),
        ("E1:100 E2:100 E3:100 Cz:100", ["E1", "E2", "E3", "Cz"], 0),
        ("left:100 right:100 belt:10", ["left", "right"], 0),
    ],
)
def test_other_signals_in_an_edf(channels, eeg, eyes, tmp_path):
    rates = {name: int(rate) for name, rate in (own.split(":") for own in channels.split())}
    signals = [
        edfio.EdfSignal(files.noise(1, 4 * n)[0], n, label=name) for name, n in rates.items()
    ]
    edfio.Edf(signals).write(path := tmp_path / "a.edf")
    recording = read(path)
    assert (recording.ch_names, recording.sfreq) == (eeg, 100)
    assert (0 if recording.eog is None else len(recording.eog)) == eyes
    assert read(path, eeg=[list(rates)[2]]).sfreq == list(rates.values())[2]


def test_labels_and_counters_are_no_eeg_and_that_is_said(tmp_path, caplog):
    labels, counter, dead = np.arange(800) // 200 % 2 * 5 + 10, np.arange(800) % 256, 0 * UV[0]
    columns = {"a": UV[0], "b": dead, "c": UV[1], "flicker": labels, "frame": counter}
    pd.DataFrame(columns).to_csv(tmp_path / "a.csv", index=False)
    np.save(tmp_path / "a.npy", list(columns.values()))
    np.savetxt(tmp_path / "a.txt", np.transpose(list(columns.values())))
    with caplog.at_level(logging.INFO):
        for name in ("a.csv", "a.npy", "a.txt"):
            assert_allclose(read(tmp_path / name, sfreq=100).data * 1e6, [UV[0], dead, UV[1]])
    assert all(
        text in caplog.text for text in ("flicker (only a few", "on trust: a, b, c", "1, 2, 3")
    )


@pytest.mark.parametrize(
    ("width", "first", "count"), [(19, 0, 8), (12, 1, 8), (12, 1, 4), (8, 1, 4), (9, 1, 6)]
)
def test_brainflow_s_boards(width, first, count, tmp_path):
    table, x = np.zeros((width, 800)), files.noise(count, 800)
    table[0], table[-2], table[-1, 500] = np.arange(800) % 256, 1.7e9 + np.arange(800) / 250, 1
    table[8:14] += files.noise(6, 800) / 1000 if width == 19 else 0
    table[first : first + count] = x
    np.savetxt(tmp_path / "a.csv", table.T, "%.6f", "\t")
    recording = read(tmp_path / "a.csv")
    assert_allclose(recording.data * 1e6, x)
    assert (recording.sfreq, recording.events) == (250, ((2, 0, "1"),))


def test_a_lettered_cap_s_c3_is_not_the_10_20_site(caplog):
    names = [f"{bundle}{k}" for bundle in "ABCD" for k in range(1, 33)]
    cap, usual = (
        read(1e-6 * files.noise(128, 800), sfreq=100, ch_names=names),
        read(UV * 1e-6, sfreq=100, ch_names=NAMES),
    )
    with pytest.raises(InputError, match="lettered bundles"):
        Pipeline().settled(Corpus([Entry(cap, "a"), Entry(usual, "b")]))
    prepare(Entry(cap, "a"), Pipeline())
    mended = read(cap.data, sfreq=100, ch_names=names, rename={"C3": "xC3", "D19": "C3"})
    prepare(Entry(mended, "a"), Pipeline(Preprocessing(channels=["C3"])))
    assert not caplog.text
    prepare(Entry(cap, "a"), Pipeline(Preprocessing(channels=["C3", "C4"])))
    assert "C3, C4 are not the 10-20 sites" in caplog.text


@pytest.mark.parametrize("cell", ["#DIV/0!", "#WERT!", "#NAME?"])
@pytest.mark.parametrize("line", [2, 400])
def test_a_spreadsheet_s_error_is_no_remark(cell, line, tmp_path):
    lines = (
        pd.DataFrame({"time": np.arange(800) / 100, "Cz": UV[0], "Pz": UV[1]})
        .to_csv(index=False)
        .split()
    )
    lines[line - 1] = f"{cell},1,2"
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {line}: '#"):
        read(tmp_path / "a.csv")


def test_many_alike_channels_are_not_taken_for_time(eeg, tmp_path):
    io.savemat(tmp_path / "a.mat", {"data": eeg[..., :200].transpose(1, 2, 0), "fs": 160})
    assert_allclose(read(tmp_path / "a.mat").data, np.hstack(list(eeg[..., :200])))


def test_a_numbered_column_of_labels_goes_and_a_dead_one_stays(tmp_path):
    columns = [*UV[:3], 0 * UV[3], np.arange(800) // 400]
    pd.DataFrame(columns, [f"V{k}" for k in range(1, 6)]).T.to_csv(tmp_path / "a.csv", index=False)
    assert read(tmp_path / "a.csv", sfreq=100).ch_names == ["V1", "V2", "V3", "V4"]
