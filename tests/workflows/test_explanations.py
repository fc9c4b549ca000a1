"""The evidence behind predictions: it adds up, finds what was planted, and follows the weights."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import torch
from random_models import CHANNELS, SFREQ, mixed_noise, random_model, write_recording
from scipy import signal as scipy_signal

import eegtorch
from eegtorch import InputError, data, models, nn
from eegtorch.data import Corpus, Entry, Recording

NAMES = ["F3", "F4", "C3", "C4", "P3", "P4"]
RATE, N_TIMES = 64.0, 128
ALPHA = {"bands": ["alpha"]}
SMALL = {
    "published": ALPHA,
    "spectrum": {},
    "cohort": {**ALPHA, "parts": {"tangent": {}, "linear": {"pool": True}}},
    "pac": {"amplitude": [35, 60], "bands": ["theta"]},
    "dynamic": {**ALPHA, "method": "sliding", "n_filters": 3},
    "multiband": {**ALPHA, "members": 2},
}


def noise(seconds=24, seed=0, name="noise"):
    return Recording(mixed_noise(seconds, seed), SFREQ, CHANNELS, (), name)


def windows_of(recording):
    return torch.tensor(recording.data).float().unfold(1, 256, 256).movedim(1, 0)


def margin(logits, k):
    return (logits[:, k] - (logits.sum(1) - logits[:, k]) / (logits.shape[1] - 1)).mean().item()


def sums(evidence, by, view="features", explanation=1):
    table = evidence.table
    rows = (table["by"] == by) & (table["view"] == view) & (table["explanation"] == explanation)
    return table[rows].set_index("name")["evidence"]


@pytest.mark.parametrize("name", sorted(models.ARCHITECTURES.built_in))
@torch.no_grad()
def test_the_parts_add_up_to_the_change_of_the_logit(name):
    calibrate = len(name) % 2 == 0
    model, recording = random_model(name, SMALL.get(name, ALPHA)), noise(20)
    evidence = eegtorch.explain(model, recording, onset=4, baseline=recording, calibrate=calibrate)
    x, row = windows_of(recording), evidence.explained.iloc[0]
    logits = model(x, model.calibrate(x) if calibrate else None)
    k = int(logits[2].argmax())
    change, typical = margin(logits[2:3], k) - margin(logits, k), logits.std(0).mean().item()
    assert (row["prediction"], row["calibrated"]) == (model.classes[k], calibrate)
    assert row["change"] == pytest.approx(change, abs=1e-3 * typical)
    for (view, _), rows in evidence.table.groupby(["view", "by"]):
        gap = change - rows["evidence"].sum()
        assert gap == pytest.approx(row[f"unexplained_{view}"], abs=1e-3 * typical)
        assert abs(gap) < (0.02 if view == "features" else 0.05) * typical
    is_too_rough = name in ("pac", "spectrum")
    assert (evidence.signal is None) == is_too_rough
    assert any("view of the signal is left out" in note for note in evidence.notes) == is_too_rough


def planted(seed, trials=40):
    """In the second half of a trial, a 10 Hz rhythm at C3 leads P4, or one at C4 leads F3."""
    rng, labels = np.random.default_rng(seed), np.arange(trials) % 2
    x, time = rng.normal(size=(trials, len(NAMES), N_TIMES)), np.arange(N_TIMES) / RATE
    for trial, label in zip(x, labels, strict=True):
        phase = 20 * np.pi * time + rng.uniform(0, 7)
        trial[[[2, 5], [3, 0]][label]] += 2 * (time >= 1) * np.stack([np.cos(phase), np.sin(phase)])
    return 1e-5 * x, np.array(["C3-P4", "F3-C4"])[labels], np.full(trials, seed)


class Graph(torch.nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.wpli = nn.Connectivity("wpli", spec.sfreq, ["alpha", "beta"])
        self.nodes = torch.nn.Parameter(torch.randn(spec.n_channels, 8))
        self.read_out = torch.nn.Linear(2 * spec.n_channels * 8, spec.n_classes)

    def forward(self, x):
        return self.read_out((self.wpli(x) @ self.nodes / 3).tanh().flatten(1))


def trained_on_planted(folder, model):
    trials = tuple(map(np.concatenate, zip(*map(planted, range(4)), strict=True)))
    fit = {"epochs": 12, "batch_size": 32, "validation": 0, "mirror": False, "lr": 0.01}
    reading = {"sfreq": RATE, "ch_names": NAMES}
    settings = {"cv": {"folds": 0}, "fit": fit, "calibrate": False, "read": reading}
    eegtorch.train(trials, folder, model=model, **settings)
    return eegtorch.load(folder)


@pytest.mark.parametrize("name", ["linear", "graph"])
@pytest.mark.usefixtures("forget_plugins")
def test_planted_connections_are_found_until_the_weights_are_randomised(name, tmp_path):
    models.register("graph")(lambda spec: Graph(spec))
    options = {"measures": ["wpli"], "bands": ["alpha", "beta"]} if name == "linear" else {}
    model, x = trained_on_planted(tmp_path, {"name": name, **options}), planted(9, 20)[0]
    evidence = eegtorch.explain(model, x)
    assert sorted(evidence.explained["prediction"]) == ["C3-P4", "F3-C4"]
    for number in (1, 2):
        # That the other class's connection is absent is evidence too.
        connections = sums(evidence, "connection", explanation=number)
        assert set(connections.nlargest(2).index) == {"C3-P4", "F3-C4"}
        assert sums(evidence, "band", explanation=number).idxmax() == "alpha"
        assert sums(evidence, "band", "signal", number).idxmax() == "8-13 Hz"
    assert set(evidence.features["space"]) == {"electrodes"}

    def of_one_window(model):
        return eegtorch.explain(model, x, onset=0, signal=False).features["evidence"]

    before, agreements = of_one_window(model), []
    for _ in range(5):
        shuffled = copy.deepcopy(model).requires_grad_(False)
        for weights in shuffled.parameters():
            weights.normal_(0, weights.std())
        agreements.append(abs(np.corrcoef(before, of_one_window(shuffled))[0, 1]))
    assert of_one_window(model).equals(before)
    assert np.mean(agreements) < 0.5


def test_behind_learned_filters_the_signal_shows_the_electrodes_and_the_time(tmp_path):
    model = trained_on_planted(tmp_path, {"name": "hermitian", "bands": [[4, 28]]})
    evidence = eegtorch.explain(model, planted(9, 20)[0])
    assert set(sums(evidence, "channel", "signal").nsmallest(2).index) == {"F4", "P3"}
    assert sums(evidence, "band", "signal").idxmax() == "8-13 Hz"
    times = sums(evidence, "time", "signal")
    assert times.iloc[8:].sum() > 0.8 * times.sum()
    assert set(evidence.features["space"]) == {"filters"}
    assert not set(evidence.features["channel_a"]) & set(NAMES)
    assert any("not one between two electrodes" in note for note in evidence.notes)
    assert any("hermitian give no evidence by time" in note for note in evidence.notes)


class OneEntry(torch.nn.Module):
    """Its first logit is one entry of what the layers give."""

    def __init__(self, layers, place):
        super().__init__()
        self.layers, self.place = torch.nn.Sequential(*layers), place
        self.weight = torch.nn.Parameter(torch.tensor([1.0, -0.5, 0.2]))

    def forward(self, x):
        return self.layers(x)[(slice(None), *self.place)].abs()[:, None] * self.weight


class Apply(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


TWO = ["alpha", "beta"]
ENTRIES = [
    (lambda: [nn.Connectivity("pli", SFREQ, TWO)], (1, 3, 0), "pli|beta|electrodes|C3|Pz"),
    (
        lambda: [nn.MultiConnectivity(["plv", "spectral_granger"], SFREQ, TWO)],
        (1, 0, 3, 1),
        "spectral_granger|alpha|electrodes|Pz|Cz",
    ),
    (
        lambda: [Apply(lambda x: x[:, [3, 1]]), nn.Resample(SFREQ, 64), nn.BandPower(64, TWO)],
        (1, 0),
        "band_power|beta|electrodes|Pz|",
    ),
    (
        lambda: [torch.nn.Conv1d(4, 4, 1), nn.Connectivity("wpli", SFREQ, TWO)],
        (0, 1, 2),
        "wpli|alpha|filters|filter 2|filter 3",
    ),
    (
        lambda: [nn.Analytic(SFREQ, TWO), nn.PairMeasures(["plv", "wpli"])],
        (1, 0, 3),
        "plv|beta|electrodes|Cz|C4",
    ),
    (
        lambda: [nn.Analytic(SFREQ, TWO), nn.CrossSpectra()],
        (0, 2, 1),
        "cross_spectrum|alpha|electrodes|Cz|C4",
    ),
    (lambda: [nn.TangentSpace(SFREQ, TWO, 4)], (1, 11), "tangent_imag|beta|whitened|C3|C4"),
    (
        lambda: [
            nn.DynamicConnectivity("plv", SFREQ, TWO, method="sliding", pairs=[(0, 1), (2, 3)])
        ],
        (0, 1, 100),
        "plv|alpha|electrodes|C4|Pz",
    ),
    (
        lambda: [nn.Spectrogram(SFREQ, n_per_seg=64)],
        (2, 5, 3),
        "spectrogram|spectrum at 8-13 Hz|electrodes|C4|",
    ),
    (
        lambda: [nn.PowerRatio(SFREQ, TWO, "theta")],
        (1, 2),
        "power_ratio|beta/theta|electrodes|C4|",
    ),
    (
        lambda: [nn.GroupConnectivity("mim", SFREQ, TWO, [[0, 1], [2, 3]])],
        (1, 0, 1),
        "mim|beta|groups|C3+Cz|C4+Pz",
    ),
    (
        lambda: [nn.Comodulogram(SFREQ, ["theta", "alpha"], [(30, 45), (45, 60)])],
        (0, 1, 3),
        "pac with 45-60 Hz|theta|electrodes|Pz|",
    ),
    (lambda: [nn.Granger(2)], (2, 0), "granger||electrodes|C4|C3"),
    (lambda: [nn.GFS(SFREQ, TWO)], (1,), "gfs|beta|||"),
    (lambda: [], (2, 100), "waveform||electrodes|C4|"),
]


@pytest.mark.parametrize(("layers", "place", "name"), ENTRIES, ids=[e[2] for e in ENTRIES])
@pytest.mark.usefixtures("forget_plugins")
def test_a_users_network_that_reads_one_entry_has_its_evidence_under_that_name(layers, place, name):
    models.register("entry")(lambda spec: OneEntry(layers(), place))
    model = random_model("entry", calibrated=False)
    evidence = eegtorch.explain(model, noise(4), onset=0, signal=False)
    assert evidence.explained["baseline"][0].startswith("white noise")
    (row,) = evidence.features.query("evidence != 0").itertuples()
    assert "|".join([row.measure, row.band, row.space, row.channel_a, row.channel_b]) == name
    assert row.evidence == pytest.approx(evidence.explained["change"][0], rel=0.05)
    if place[-1] == 100 or name.startswith("spectrogram"):
        assert row.start <= 100 / SFREQ < row.stop


@pytest.mark.usefixtures("forget_plugins")
def test_what_a_network_reads_beside_our_layers_falls_to_the_waveform():
    class Both(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.pairs = OneEntry([nn.Connectivity("plv", SFREQ, "alpha")], (0, 0, 1))

        def forward(self, x):
            return self.pairs(x) + x[:, 3].square().mean(-1, keepdim=True) * self.pairs.weight

    models.register("both")(lambda spec: Both())
    evidence = eegtorch.explain(random_model("both"), noise(), onset=0)
    used = evidence.features.query("evidence != 0")
    assert set(zip(used["measure"], used["channel_a"], strict=True)) == {
        ("plv", "C3"),
        ("waveform", "Pz"),
    }
    assert used["evidence"].sum() == pytest.approx(evidence.explained["change"][0], abs=1e-4)
    assert set(used["space"]) == {"whitened"}


def test_a_measure_without_a_gradient_has_features_but_no_view_of_the_signal():
    evidence = eegtorch.explain(random_model("linear", {"measures": ["pli"]}), noise(), onset=0)
    assert evidence.signal is None
    assert abs(evidence.explained["unexplained_features"][0]) < 1e-5
    assert any("no gradient" in note for note in evidence.notes)


def test_the_columns_of_the_features_file_have_their_names(tmp_path):
    parts = {
        "band_power": {"segments": 2},
        "linear": {"measures": ["plv", "spectral_granger", "cpcc", "gfs", "spectrogram"]},
        "spectrum": {},
    }
    model = random_model("ensemble", {"bands": TWO, "parts": parts}, calibrated=False)
    recording = noise(60)
    eegtorch.predict(model, recording, tmp_path, features=True)
    features = np.load(tmp_path / "features.npy")
    names = pd.read_csv(tmp_path / "feature_names.csv")
    assert names["column"].tolist() == list(range(features.shape[1]))
    assert not names.drop(columns="column").duplicated().any()
    x = windows_of(recording)
    hz, late = scipy_signal.welch(x[:, 2, 128:].numpy(), SFREQ, "hamming", 128)
    by_second = scipy_signal.spectrogram(x[:, 1].numpy(), SFREQ, "hamming", 128, 64)[2]
    spectrum = scipy_signal.periodogram(x[:, 3].numpy(), SFREQ, "hann")[1]

    def pairs(measure):
        return eegtorch.functional.connectivity(x, SFREQ, "beta", measure=measure)[:, 0]

    beta = "band == 'beta' and channel_a =="
    expected = {
        f"measure == 'band_power' and {beta} 'C4' and start == 1": np.log(
            late[:, (hz >= 13) & (hz < 30)].sum(1)
        ),
        f"measure == 'plv' and {beta} 'Cz' and channel_b == 'Pz'": pairs("plv")[:, 1, 3],
        f"measure == 'cpcc_imag' and {beta} 'C3' and channel_b == 'C4'": pairs("cpcc").imag[
            :, 0, 2
        ],
        f"directed and {beta} 'Pz' and channel_b == 'Cz'": pairs("spectral_granger")[:, 3, 1],
        "measure == 'spectrogram' and channel_a == 'Cz' and fmin == 11 and start == 0.5": np.log(
            by_second[:, 11, 1]
        ),
        "measure == 'relative_power' and channel_a == 'Pz' and fmin == 20.5": np.log(
            spectrum[:, 41] / spectrum[:, 2:91].sum(1)
        ),
    }
    for query, values in expected.items():
        (column,) = names.query(query)["column"]
        assert np.corrcoef(features[:, column], values)[0, 1] > 0.98, query


@pytest.mark.parametrize(
    ("name", "options", "query"),
    [
        ("published", {}, "measure == 'abs_cpcc'"),
        ("hermitian", {}, "measure == 'abs_cpcc'"),
        ("multiband", {"segments": 2}, "measure == 'abs_cpcc'"),
        ("temporal", {"wave": 0}, "measure == 'tangent_real' and start == 1.5"),
        ("dynamic", {"method": "sliding"}, "start == 1.5"),
        ("dynamic", {"method": "sliding", "n_filters": 4}, "start == 1.5"),
    ],
)
def test_a_coupling_moves_the_feature_that_has_its_name(name, options, query):
    """Untrained filters pass the channels on as they are."""
    sizes = {"ch_names": CHANNELS, "sfreq": SFREQ, "n_times": 256, "classes": ["a", "b"]}
    spec = models.NetworkSpec(architecture=name, options={"bands": TWO, **options}, **sizes)
    features = models.NamedFeatures(models.build(spec).eval(), None)
    x = torch.randn(64, 4, 256)
    coupled, first = x.clone(), 192 if "start" in query else 0
    beta = torch.fft.irfft(torch.fft.rfft(x) * (torch.arange(129) >= 30))
    coupled[:, 3, first:] += (beta[:, 1] - beta[:, 3])[:, first:]
    rise = (features.of(coupled)[-1] - features.of(x)[-1]).mean(0).flatten()
    names = features.names[-1].assign(rise=rise.numpy())
    measure = names.query(query)["measure"].iloc[0]
    row = names.loc[names["rise"][names["measure"] == measure].idxmax()]
    assert row.name in names.query(f"{query} and band == 'beta'").index
    assert (row["channel_a"], row["channel_b"]) in [("Cz", "Pz"), ("filter 2", "filter 4")]


@pytest.mark.parametrize("continuous", [False, True])
@torch.no_grad()
def test_a_cohort_models_subject_is_explained_as_predict_judges_them(continuous):
    spec = models.NetworkSpec(
        architecture="cohort",
        options={**ALPHA, "conditions": ["rest", "task"]},
        ch_names=CHANNELS,
        sfreq=SFREQ,
        n_times=256,
        classes=["age"] if continuous else ["ET", "PD"],
        continuous=continuous,
    )
    network = models.build(spec)
    network.keep_calibration(network.calibrate(network.summarize(windows_of(noise())))[0])
    for values in (network.weight, network.centre, network.bias):
        values.normal_(0, 0.05)
    if continuous:
        network.target_mean.fill_(60), network.target_scale.fill_(8)
    pipeline = data.Pipeline(windowing=data.Windowing(duration=2)).to_dict()
    model = models.TrainedModel(network, None, pipeline, "subject")
    ann, bob = (
        [Entry(noise(6, 2 * k + j, f"{who} {c}"), who, condition=c) for j, c in enumerate(both)]
        for k, (who, both) in enumerate([("ann", ["rest", "task"]), ("bob", ["task", "rest"])])
    )
    table = model.predict(Corpus(ann + bob)).groupby("subject").first()
    outputs = table["prediction"] if continuous else np.log(table["p_PD"] / table["p_ET"])
    sign = 1 if continuous else np.sign(outputs["ann"])
    alone = eegtorch.explain(model, Corpus(ann + bob), subject="ann")
    start = 60 + 8 * network.bias[0] if continuous else network.bias.diff()[0]
    expected = sign * (outputs["ann"] - float(start))
    assert alone.features["evidence"].sum() == pytest.approx(expected, abs=1e-3)
    assert alone.features["branch"].str.endswith("task less the mean").any()
    against_bob = eegtorch.explain(model, Corpus(ann), baseline=Corpus(bob))
    expected = sign * (outputs["ann"] - outputs["bob"])
    assert against_bob.features["evidence"].sum() == pytest.approx(expected, abs=1e-3)


@torch.no_grad()
def test_a_whole_recording_is_compared_with_the_training_mean_or_with_others():
    model = random_model("band_power", label_level="recording", calibrated=False)
    recording, other = noise(), noise(10, seed=1)
    logits = model(windows_of(recording))
    k = int(logits.softmax(1).mean(0).argmax())
    evidence = eegtorch.explain(model, recording)
    bias = model.uncalibrated.convex_heads()["power"].bias[None]
    assert sums(evidence, "band").sum() == pytest.approx(margin(logits - bias, k), abs=1e-4)
    assert evidence.signal is None and "baseline=" in evidence.notes[0]
    assert any("band_power give no evidence by connection" in note for note in evidence.notes)
    compared = eegtorch.explain(model, recording, baseline=other)
    change = margin(logits, k) - margin(model(windows_of(other)), k)
    assert sums(compared, "band").sum() == pytest.approx(change, abs=1e-4)
    assert sums(compared, "band", "signal").sum() == pytest.approx(change, rel=0.02)
    assert compared.windows["evidence"].mean() == pytest.approx(change, abs=1e-4)


def test_trials_that_all_get_one_answer_are_not_their_own_baseline():
    model = random_model("band_power", calibrated=False)
    assert (
        "of the subject" in eegtorch.explain(model, noise(), signal=False).explained["baseline"][0]
    )
    model.uncalibrated.convex_heads()["power"].bias.data[1] = 100
    explained = eegtorch.explain(model, noise()).explained
    assert explained["baseline"].tolist() == ["the mean features of the training set"]


def test_a_number_by_trial_is_explained_in_its_own_unit(tmp_path):
    x, labels, groups = planted(0)
    force = np.where(labels == "C3-P4", 300.0, 100.0) + np.arange(len(x))
    model = {"name": "linear", "measures": ["wpli"], **ALPHA}
    regressor = eegtorch.estimators.Regressor(model=model, sfreq=RATE, ch_names=NAMES)
    predicted = regressor.fit(x, force, groups).predict(x)
    evidence = eegtorch.explain(regressor.model_, x, tmp_path)
    is_high = predicted > predicted.mean()
    for number, trials in ((1, ~is_high), (2, is_high)):
        change = predicted[trials].mean() - predicted.mean()
        connections = sums(evidence, "connection", explanation=number)
        assert abs(change) > 30 and connections.sum() == pytest.approx(change, rel=1e-3)
        assert set(connections.abs().nlargest(2).index) == {"C3-P4", "F3-C4"}


@pytest.mark.usefixtures("forget_plugins")
def test_a_layer_that_is_called_without_gradients_keeps_its_evidence():
    class Frozen(Graph):
        def forward(self, x):
            with torch.no_grad():
                adjacency = self.wpli(x)
            return self.read_out((adjacency.mul_(2) @ self.nodes).flatten(1))

    models.register("frozen")(lambda spec: Frozen(spec))
    evidence = eegtorch.explain(random_model("frozen"), noise(), onset=0)
    assert sums(evidence, "connection").sum() == pytest.approx(
        evidence.explained["change"][0], 1e-3
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    models.save(random_model(options=ALPHA), folder / "model")
    subjects = {"a1.edf": "=<b>$a$", "a2.edf": "=<b>$a$", "b1.edf": "007"}
    for seed, name in enumerate(subjects):
        write_recording(folder / name, 12, seed)
    manifest = pd.DataFrame(subjects.items(), columns=["path", "subject"])
    manifest.to_csv(folder / "manifest.csv", index=False)
    return folder


def test_the_command_explains_the_window_that_predict_scored(study, cli, tmp_path):
    given = "explain", f"model={study / 'model'}", f"input={study / 'manifest.csv'}"
    code, printed, _ = cli(*given, "recording=a2.edf", "onset=4.2", f"out={tmp_path}")
    assert code == 0 and "the 12 windows of the subject" in printed
    (row,) = pd.read_csv(tmp_path / "explained.csv").itertuples()
    predicted = eegtorch.predict(study / "model", study / "manifest.csv").iloc[8]
    assert (row.file, row.onset, row.calibrated) == (predicted["file"], 4, True)
    assert row.probability == pytest.approx(predicted[f"p_{predicted['prediction']}"], abs=1e-5)
    assert row.subject == "'=<b>$a$"
    page = (tmp_path / "report.html").read_text()
    assert "=&lt;b&gt;$a$" in page and "<b>" not in page and page.count("<img") == 2
    assert "not one between two electrodes" in page
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["onset"] == 4.2
    code, _, errors = cli(*given, "subject=007", f"out={tmp_path}")
    assert code == 2 and "already holds a result" in errors


def test_trials_are_explained_by_subject_and_predicted_class(study):
    evidence = eegtorch.explain(study / "model", study / "manifest.csv", signal=False)
    predicted = eegtorch.predict(study / "model", study / "manifest.csv")
    counts = evidence.explained.set_index(["subject", "prediction"])["windows"]
    assert counts.to_dict() == predicted.groupby(["subject", "prediction"]).size().to_dict()
    assert "007 is not calibrated: calibration needs 10 windows or more." in evidence.notes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"subject": "c"}, "no subject c, only .*007"),
        ({"subject": "007", "recording": "a1.edf"}, "007 has no recording a1.edf, only b1.edf"),
        ({"onset": 60}, "No window starts near onset=60 s; .* at 10 s"),
        ({"onset": "late"}, "onset must be a number"),
        ({"baseline": "zeros"}, "baseline= takes recordings"),
    ],
)
def test_a_choice_that_matches_nothing_is_refused(study, settings, message):
    with pytest.raises(InputError, match=message):
        eegtorch.explain(study / "model", study / "manifest.csv", **settings)
