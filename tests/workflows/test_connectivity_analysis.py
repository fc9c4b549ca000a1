import re

import mne
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch

from eegtorch import InputError, data, functional
from eegtorch.workflows import connectivity

NAMES = ["C3", "C4", "Pz", "Oz"]


def lagged(names=NAMES, seconds=20, seed=0, **extra):
    """The second channel follows the first by a quarter of an alpha period."""
    x = np.random.default_rng(seed).normal(0, 1e-5, (len(names), seconds * 160))
    x[1] = 0.5 * x[1] + np.roll(x[0], 4)
    return data.Recording(x, 160.0, list(names), **extra)


def test_the_command_agrees_with_scipy(cli, motor_run, tmp_path):
    path, out = motor_run, tmp_path / "out"
    arguments = "connectivity", f"input={path}", "measure=[plv,coherence]", "bands=[alpha]"
    assert cli(*arguments, f"out={out}")[0] == 0
    saved, pairs = dict(np.load(out / "matrices.npz")), pd.read_csv(out / "pairs.csv")
    raw = mne.io.read_raw_edf(path, verbose="error")
    x = raw.get_data()[:, : round(saved["durations"][0] * 160)]
    f, coherence = scipy.signal.coherence(x[:, None], x, 160, "hamming", 320)
    alpha = (f >= 8) & (f < 13)
    np.testing.assert_allclose(saved["coherence"][0, 0], coherence[..., alpha].mean(-1), atol=1e-4)
    density = scipy.signal.welch(1e6 * x, 160, "hamming", 320)[1]
    np.testing.assert_allclose(saved["power"][0, 0], density[:, alpha].sum(-1) / 2, rtol=1e-3)
    assert len(pairs) == 2 * 171
    names = saved["ch_names"].tolist()
    for row in pairs.sample(20, random_state=0).itertuples():
        cell = 0, 0, names.index(row.channel_a), names.index(row.channel_b)
        assert row.value == pytest.approx(saved[row.measure][cell])
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("Phase histograms", "global efficiency", "Spectrogram"))
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data", "figures"}
    code, _, error = cli(*arguments, f"out={out}")
    assert (code, "overwrite=true" in error) == (2, True)


def test_windows_of_an_mne_object_and_the_mne_containers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = lagged().data
    raw = mne.io.RawArray(x, mne.create_info(NAMES, 160, "eeg"), verbose="error")
    options = {"measure": ["wpli", "cpcc", "granger"], "bands": ["alpha", "beta"]}
    found = connectivity(raw, windowing=data.Windowing(duration=4), **options)
    windows = torch.tensor(x).unflatten(1, (5, 640)).transpose(0, 1).float()
    for name in ("wpli", "cpcc"):
        expected = functional.connectivity(windows, 160, ["alpha", "beta"], measure=name)
        np.testing.assert_allclose(found.matrices[name], expected, atol=1e-4)
    assert found.pairs.groupby("measure").size().to_dict() == {
        "wpli": 60,
        "cpcc": 60,
        "granger": 120,
    }
    assert found.segments["onset"].tolist() == [0, 4, 8, 12, 16]

    granger = found.matrices["granger"]
    mean, each = found.to_mne("granger"), found.to_mne("granger", average=False)
    assert (mean.names, mean.freqs) == (NAMES, [10.5, 21.5])
    np.testing.assert_allclose(mean.get_data("dense"), granger.mean(0).transpose(1, 2, 0), 1e-5)
    np.testing.assert_array_equal(each.get_data("dense"), granger.transpose(0, 2, 3, 1))

    epochs = mne.make_fixed_length_epochs(raw, 4, verbose="error")
    np.testing.assert_allclose(
        connectivity(epochs, **options).matrices["wpli"], found.matrices["wpli"], atol=1e-4
    )
    assert not list(tmp_path.iterdir())


def test_surrogates_find_the_one_coupled_pair_and_keep_their_rate():
    recording = lagged([*NAMES, *"abcdefghijklmnop"])
    found = connectivity(recording, bands=["theta", "alpha"], surrogates=99, phase=False).pairs
    coupled = (found["channel_a"] == "C3") & (found["channel_b"] == "C4")
    assert found["p_max"][coupled].tolist() == [0.01, 0.01]
    assert (found["p_max"][~coupled] > 0.01).all()
    assert 0.02 < (found["p"][~coupled] <= 0.05).mean() < 0.085


def test_a_sign_that_is_a_direction_is_kept(tmp_path):
    swapped = lagged()
    swapped.data[:2] = swapped.data[1::-1].copy()
    options = {"measure": ["dpli", "imcoh"], "bands": ["alpha"], "surrogates": 19, "phase": False}
    found = connectivity([lagged(), swapped], tmp_path, **options)
    assert len(found.pairs) == 2 * 2 * 6
    pair = found.pairs.query("channel_a == 'C3' and channel_b == 'C4'")
    np.testing.assert_allclose(pair["value"], [1, 0, 0.9, -0.9], atol=0.15)
    assert (pair["p"] == 0.05).all()
    leaders = found.channels.loc[found.channels.groupby("file")["dpli_strength"].idxmax()]
    assert leaders["channel"].tolist() == ["C3", "C4"]


def test_a_file_s_own_positions_place_channels_without_standard_names():
    places = mne.channels.make_standard_montage("GSN-HydroCel-32").get_positions()["ch_pos"]
    found = connectivity(lagged(list(places), 4, locations=places), bands=["alpha"], phase=False)
    assert not found.notes


def test_further_graph_measures_at_a_density():
    graphs = ["betweenness", "modularity", "small_worldness"]
    found = connectivity(
        lagged(), measure="plv", bands=["alpha"], phase=False, density=0.5, graphs=graphs
    )
    row, plv = found.graphs.set_index("graph").loc["proportional"], found.matrices["plv"][0, 0]
    graph = nx.from_numpy_array(np.triu(plv, 1) > row["threshold"])
    assert row["edges"] == graph.number_of_edges() == 3
    assert row["betweenness"] == pytest.approx(max(nx.betweenness_centrality(graph).values()))
    groups = found.channels["plv_community"]
    assert groups[0] == groups[1] and "small_worldness" in row
    with pytest.raises(InputError, match="density"):
        connectivity(lagged(), density=20)


def test_the_sides_of_a_contrast_share_one_threshold():
    sides = {"before": lagged(seed=1), "after": lagged(NAMES[::-1], seed=2)}
    found = connectivity(sides, measure="plv", bands=["alpha"], phase=False)
    assert found.matrices["plv"][1, 0, 2, 3] > 0.6  # Channels are matched by name.
    tops = [np.triu(matrix[0], 1).max() for matrix in found.matrices["plv"]]
    cut = found.contrast[found.contrast["graph"] == "thresholded"]
    assert cut["side"].tolist() == ["before", "after"]
    np.testing.assert_allclose(cut["threshold"], 0.75 * min(tops))
    np.testing.assert_allclose(cut["global_efficiency"], 2 / 12)
    with pytest.raises(InputError, match="labels before, after"):
        connectivity(sides, bands=["alpha"], contrast=["before", "later"])


def test_flaws_are_left_out_and_named():
    gapped, other = lagged(name="gapped"), lagged([*NAMES, "Fz"], name="other")
    gapped.data[:, 1000:1100] = np.nan
    other.data[2] = 1e-3
    found = connectivity([gapped, other], bands=["alpha"])
    wpli = found.matrices["wpli"][:, 0]
    assert (wpli[0, 0, 1] > 0.9, np.isnan(wpli[0, 0, 4]), wpli[1, 0, 2]) == (True, True, 0)
    assert len(found.pairs) == 6 + 10
    for text in ("gapped has gaps", "Pz in other", "the others: Fz"):
        assert text in " ".join(found.notes)


def test_users_names_stay_text(tmp_path):
    names = ["=1+1", "<script>x</script>", "$\\bad{$", "Cz"]
    sides = {"@SUM(A1)": lagged(names, 6, name="-2+3"), "<b>$_$": lagged(names, 6, name="$^$")}
    found = connectivity(sides, tmp_path, bands=["alpha"])
    assert any("no known position" in note and "=1+1" in note for note in found.notes)
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in page
    assert not re.search("<script|<b>", page)
    for path in tmp_path.glob("*.csv"):
        cells = pd.read_csv(path).select_dtypes(exclude="number").astype(str).stack()
        assert not cells.str.match("[-=+@]").any(), path
    assert np.load(tmp_path / "matrices.npz")["ch_names"].tolist() == names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "wlpi"}, "Did you mean 'wpli'"),
        ({"bands": [(70, 90)]}, "the one.*Nyquist"),
        ({"surrogates": -1}, "surrogates"),
        ({"options": {"order": 3}}, "order"),
        ({"windowing": data.Windowing(duration=30)}, "the one.*30 s"),
        ({"preprocessing": data.Preprocessing(channels=["C3"])}, "two or more channels"),
    ],
)
def test_bad_settings_are_explained_and_write_nothing(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        connectivity(lagged(name="the one"), tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
