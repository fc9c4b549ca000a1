"""The layout of a report, its SVG files, and methods.md."""

import inspect
import json
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import tiny
from matplotlib import pyplot
from matplotlib.colors import to_hex
from scipy import stats

import eegtorch
from eegtorch import InputError, report
from eegtorch.data import Corpus, Entry, Recording
from eegtorch.report._methods.prose import works
from eegtorch.report._page import Page

LABELS = "<b>$x$", "*y*"


def patients():
    rng = np.random.default_rng(0)
    entries = [
        tiny.entry((1 + k % 2) * tiny.patient(rng, 8), f"s{k}", LABELS[k % 2]) for k in range(12)
    ]
    return Corpus([*entries, tiny.entry(np.zeros((8, 1024)), "silent", LABELS[0])])


def compared(out, **how):
    how = {"measure": "power", "bands": [(7, 12.5)], "overwrite": True, **how}
    return eegtorch.compare(patients(), out, **how)


def texts_of(svg):
    return {node.text for node in ElementTree.parse(svg).iter("{http://www.w3.org/2000/svg}text")}


def test_a_report_leads_with_its_finding_and_has_each_figure_as_svg(tmp_path):
    compared(tmp_path, measure=["power", "wpli"])
    page = (tmp_path / "report.html").read_text()
    marks = ['class="finding"', 'class="warning"', "<nav>", "<img"]
    assert sorted(marks, key=page.index) == marks
    assert "7-12.5 Hz is higher in *y* than in &lt;b&gt;$x$" in page and "<b>" not in page
    assert re.findall('href="#([^"]+)', page) == re.findall(' id="([^"]+)', page) != []
    linked = re.findall(r'href="(figures/[^"]+)', page)
    assert len(linked) == page.count("<img")
    assert sorted(tmp_path / name for name in linked) == sorted(tmp_path.glob("figures/*"))
    assert {"frequency (Hz)", "<b>$x$ (n = 6)"} <= texts_of(tmp_path / "figures/spectra.svg")
    assert all(texts_of(tmp_path / name) for name in linked)


def test_long_tables_and_what_lies_far_down_are_folded(tmp_path):
    page = Page("title")
    for rows in (13, *[12] * 30):
        page.heading("section")
        page.table(pd.DataFrame({"a": range(rows)}))
    page.write(tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text()
    assert html.count("<summary>Table of") == 1
    assert 10 < html.count('<details class="section" open>') < 20


def test_a_second_run_replaces_its_own_files_and_never_the_users(tmp_path, caplog):
    (tmp_path / "figures").mkdir()
    theirs = {tmp_path / "methods.md": "mine", tmp_path / "figures/photo.svg": "<svg/>"}
    for path, text in theirs.items():
        path.write_text(text)
    compared(tmp_path, overwrite=False)
    assert "this run's is methods.eegtorch.md" in caplog.text
    edited = tmp_path / "figures/roc.svg"
    theirs[edited] = edited.read_text().replace("svg", "svg ", 1)
    edited.write_text(theirs[edited])
    compared(tmp_path, measure="relative_power")
    assert {path: path.read_text() for path in theirs} == theirs
    names = {path.name for path in tmp_path.glob("figures/*")}
    assert {"roc.eegtorch.svg", "subjects-relative-power.svg"} <= names
    assert "subjects-power.svg" not in names
    assert "relative power" in (tmp_path / "methods.eegtorch.md").read_text()


def test_the_methods_say_what_ran(tmp_path):
    steps = {"fmin": 1.5, "notch": 50, "reference": "average", "reject": 900e-6}
    how = {"measure": "wpli", "correction": "max", "permutations": 200, "alpha": 0.01}
    compared(tmp_path, preprocess=steps, windows={"duration": 2, "step": 1}, **how)
    text = (tmp_path / "methods.md").read_text()
    record = json.loads((tmp_path / "run.json").read_text())
    assert text.startswith(report.methods_text(record))
    for fact in (
        r"12 subjects (\*y\*: 6, \<b\>\$x\$: 6)",
        "1 recording was excluded (silent)",
        *("high-pass filtered at 1.5 Hz", "Mains at 50 Hz", "average of all", "above 900 µV"),
        *("windows of 2 s, one every 1 s", "7-12.5 Hz", "Hilbert", "debiased"),
        *("rank-sum (Mann-Whitney) tests (exact)", "0.01", "maximum statistic in 200 permutations"),
        *(f"SciPy {record['versions']['scipy']}", "- Vinck, M., Oostenveld"),
    ):
        assert fact in text
    for other in ("low-pass filtered", "Benjamini", "ICA", "Welch", "ICC", "None"):
        assert other not in text


@pytest.mark.parametrize(
    ("count", "method", "words"),
    [
        (50, "exact", "(exact)"),
        (51, "asymptotic", "(exact up to 50 subjects in a test, otherwise by normal approximation"),
    ],
)
def test_the_methods_say_how_p_was_found(count, method, words, tmp_path):
    rng = np.random.default_rng(0)
    entries = [
        tiny.entry((1 + 0.1 * (k % 2)) * tiny.patient(rng, 4), f"s{k}", "ab"[k % 2])
        for k in range(count)
    ]
    how = {"measure": "power", "bands": ["alpha"], "permutations": 9, "reliability": False}
    result = eegtorch.compare(entries, tmp_path, **how)
    sides = [values for _, values in result.subjects.groupby("group")["value"]]
    expected = stats.mannwhitneyu(*sides, method=method).pvalue
    assert result.markers["p"].item() == pytest.approx(expected, rel=1e-6)
    assert words in (tmp_path / "methods.md").read_text()


@pytest.mark.parametrize("form", ["corpus", "mapping"])
def test_recordings_without_a_name_are_told_apart(form, tmp_path):
    """Six subjects have two recordings each. Only the very last has a flat channel."""
    rng, entries = np.random.default_rng(0), []
    for k in range(12):
        x = 1e-6 * tiny.patient(rng, 4)
        if k == 11:
            x[0] = 0
        entries.append(Entry(Recording(x, 128, tiny.HEAD), f"s{k // 2}", "ab"[k // 6]))
    source = Corpus(entries)
    if form == "mapping":
        source = {"a": {}, "b": {}}
        for entry in entries:
            source[entry.label].setdefault(entry.subject, []).append(entry.source)
    how = {"measure": "power", "bands": ["alpha"], "permutations": 9, "reliability": False}
    quality = eegtorch.compare(source, tmp_path, **how).quality
    assert quality["flat"].tolist() == [""] * 11 + [tiny.HEAD[0]]
    assert "12 EEG recordings of 6 subjects" in (tmp_path / "methods.md").read_text()


def test_the_methods_of_a_classifier(tmp_path):
    corpus = replace(tiny.cued(3), credit="Schalk et al. 2004")
    model = {"name": "published", "bands": ["alpha"], "measure": "plv"}
    fit = {"epochs": 1, "validation": 0, "temperature": False, "mirror": False, "lr": 0.02}
    tiny.run(corpus, tmp_path, model=model, cv={"protocol": "loso"}, fit=fit, calibrate=False)
    text = (tmp_path / "methods.md").read_text()
    for fact in ("PLV", "alpha (8-13 Hz)", "Adam", "0.02", "leave-one-subject-out", "- Schalk, G."):
        assert fact in text
    for other in ("whitened", "temperature", "exchanged", "early stopping", "None"):
        assert other not in text


def test_every_work_that_the_methods_cite_has_its_reference():
    source = " ".join(p.read_text() for p in Path(report.__file__).parent.glob("_methods/*.py"))
    source = re.sub(r'"\s+f?"', "", source)
    cited = set(
        re.findall(r"(?:\(|; |compare )([A-ZŠ][^();{}]*? (?:19|20)\d\d[ab]?)(?=[;)])", source)
    )
    assert len(cited) > 35 and cited <= set(works())


def test_a_training_report_shows_no_internal_name_and_advises_no_filter(tmp_path):
    rng, entries = np.random.default_rng(0), []
    for k in range(20):  # Slowing, as in dementia, is what the control for the eyes sees too.
        x = tiny.patient(rng, 8)
        x += (
            60 * (k % 2) * np.sin(2 * np.pi * 2 * np.arange(1024) / 128 + rng.uniform(0, 7, (8, 1)))
        )
        entries.append(tiny.entry(x, f"s{k}", "ab"[k % 2]))
    model = {"name": "ensemble", "bands": ["delta", "alpha"]}
    metrics = eegtorch.train(Corpus(entries), tmp_path, model=model, cv={"folds": 2}, ablations=0)
    page = (tmp_path / "report.html").read_text().partition("<h2>Settings")[0]
    shown = re.sub(r"<style.*</style>|<[^>]+>", " ", page, flags=re.DOTALL)
    assert metrics["controls"]["eyes"]["alarm"] and "preprocess.fm" not in shown
    assert re.findall(r"\w+_\w+", re.sub(r"\S+=\S+", "", shown)) == []


@pytest.mark.parametrize("name", report.__all__)
def test_every_plot_takes_axes_and_colours(name):
    parameters = inspect.signature(getattr(report, name)).parameters
    assert "ax" in parameters and {"colours", "cmap"} & set(parameters)


def test_group_spectra_have_the_interval_of_the_mean_and_the_users_colours():
    power = np.random.default_rng(0).lognormal(size=(9, 2))
    ax = report.plot_spectra({"_a": power, "b": power}, [5, 10], colours={"b": "red"})
    band = ax.collections[0].get_paths()[0].vertices
    expected = stats.ttest_1samp(10 * np.log10(power[:, 0]), 0).confidence_interval()
    assert sorted(set(band[band[:, 0] == 5, 1])) == pytest.approx(expected)
    assert [to_hex(line.get_color()) for line in ax.lines] == ["#0072b2", "#ff0000"]
    assert ax.get_legend().get_texts()[0].get_text() == "_a (n = 9)"
    for colours, message in (({"c": "red"}, "Choose from: b"), (["reddish"], "no colour")):
        with pytest.raises(InputError, match=message):
            report.plot_spectra({"b": power}, [5, 10], ax=ax, colours=colours)
    pyplot.close("all")
