"""The examples in the README, the manual and the notebooks."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*LeafSpec")
@pytest.mark.filterwarnings("ignore:Montage name", "ignore:::moabb")
@pytest.mark.usefixtures("forget_plugins")
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for key in ("MNE_DATA", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):  # MOABB would write to ~.
        monkeypatch.setenv(key, str(tmp_path))
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), {"__name__": "example"})
    pyplot.close("all")


@every_page
def test_commands_use_real_settings(page, cli):
    lines = "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines()
    for line in filter(re.compile(r"eegtorch \w").match, lines):
        arguments = shlex.split(line, comments=True)[1:]
        if {"-m", "--multirun"} & set(arguments):
            arguments = [part.split(",")[0] for part in arguments if not part.startswith("-")]
        code, _, errors = cli(*arguments, "--cfg", "job")
        assert code == 0, f"{line}: {errors}"


@every_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
@pytest.mark.slow
def test_notebooks_run(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_manual_stays_short():
    pages = [*PAGES, ROOT / "CONTRIBUTING.md"]
    assert sum(len(page.read_text().split()) for page in pages) <= 32_000


def test_the_methods_cite_what_the_manual_lists():
    listed = " ".join((ROOT / "docs/references.md").read_text().split())
    cited = (ROOT / "eegtorch/report/_methods/references.txt").read_text().splitlines()
    assert [line for line in cited if line.split(" | ")[1] not in listed] == []
