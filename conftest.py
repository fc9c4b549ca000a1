"""What the tests share with the docstrings' examples."""

import functools
import gc
import inspect
import logging
import os
import re
import sys

import matplotlib
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg

from eegtorch.report._page import _spare_measuring

matplotlib.use("Agg")
# Without a GPU, PyTorch searches the disk for NVIDIA's library at each step and each traced op.
torch.cuda._raw_device_count_nvml = functools.cache(torch.cuda._raw_device_count_nvml)


@pytest.fixture(scope="session")
def _all_are_quick(request):
    return not any(item.get_closest_marker("slow") for item in request.session.items)


@pytest.fixture(autouse=True, scope="module")
def _little_garbage_collection(_all_are_quick):
    """Else a tenth of the quick tests' time goes into searching the libraries for garbage."""
    if _all_are_quick:
        gc.set_threshold(50_000)
        gc.collect()
        gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _head_model_cache(tmp_path_factory):
    """One for all tests, and not the user's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EEGTORCH_CACHE", str(tmp_path_factory.mktemp("heads")))
        yield


@pytest.fixture(autouse=True)
def _seeded():
    if torch.cuda.is_available():
        torch.manual_seed(0)
    else:  # torch.manual_seed would format a traceback for each kind of device that is absent
        torch.default_generator.manual_seed(0)


@pytest.fixture(autouse=True)
def _room_for_examples(request):
    """An example may write files, draw and register names, as a user's program would."""
    if isinstance(request.node, pytest.DoctestItem):
        from matplotlib import pyplot

        request.getfixturevalue("forget_plugins")
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        request.addfinalizer(lambda: pyplot.close("all"))


@pytest.fixture
def forget_plugins(monkeypatch):
    """Call it to be as in a new process. It is also called after the test."""
    from eegtorch import _plugins, data, functional, models

    def forget():
        _plugins._IMPORTED.clear()
        for registry in (models.ARCHITECTURES, functional.MEASURES, data.SOURCES):
            for name in registry.added():
                del registry[name]

    monkeypatch.setattr(sys, "path", [*sys.path])
    yield forget
    forget()


@pytest.fixture(autouse=True)
def _no_compiler_trace(monkeypatch):
    """With pytest's handler on its log, PyTorch's tracer would record each step, at great cost."""
    monkeypatch.setattr(torch._logging._internal, "trace_log", logging.Logger("unheard"))


def _sketched(figure):
    """Laid out and drawn, so that it fails where it would for a user, but coarsely and once."""
    figure.set_dpi(40)
    _spare_measuring(figure)
    FigureCanvasAgg(figure).draw()
    return "", "<svg/>"


@pytest.fixture(autouse=True)
def _pixels_only_where_needed(request, monkeypatch):
    """Figures take half of a small run. A quick test that names no picture gets sketches. One that
    names no report gets none, nor the grids of classes by bands. EEGTORCH_TEST_RENDER=1 draws all.
    """
    function = getattr(request.node, "function", None)
    source = inspect.getsource(function) if function else ""
    is_wanted = os.environ.get("EEGTORCH_TEST_RENDER") or request.node.get_closest_marker("slow")
    if is_wanted or re.search("svg|png|stay_text", source):
        return
    if "report" in source:
        monkeypatch.setattr("eegtorch.report._page._rendered", _sketched)
        return
    monkeypatch.setattr("eegtorch.report._page._rendered", lambda figure: ("", "<svg/>"))
    for grids in ("_add_connectivity", "_add_drivers"):
        monkeypatch.setattr(f"eegtorch.report._training.{grids}", lambda *_: None)
