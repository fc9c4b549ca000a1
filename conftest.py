"""What the tests share with the docstrings' examples.

Heavy packages are imported in the fixtures, as pytest loads this file before it starts its workers.
"""

import functools
import gc
import inspect
import logging
import os
import re
import sys

import pytest


@pytest.fixture(autouse=True, scope="session")
def _no_screen():
    import matplotlib

    matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def _each_search_once():
    """Without a GPU, PyTorch searches the disk for NVIDIA's library at each step and each traced
    op. Lightning reads every package's entry points for each trainer.
    """
    import torch
    from lightning.fabric.utilities import registry

    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((torch.cuda, "_device_count_nvml"), (registry, "entry_points")):
            patch.setattr(module, name, functools.cache(getattr(module, name)))
        yield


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
    """One for all tests and workers, and not the user's."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EEGTORCH_CACHE", str(folder / "heads"))
        yield


@pytest.fixture(autouse=True)
def _seeded():
    import torch

    if torch.cuda.is_available():
        torch.manual_seed(0)
    else:  # torch.manual_seed would format a traceback for each kind of device that is absent
        torch.default_generator.manual_seed(0)


@pytest.fixture(autouse=True)
def _same_threads_afterwards():
    """A peer that starts Numba's pool, as mne-connectivity's wSMI does, gives PyTorch a thread for
    each core. The workers then contend for the cores, and later tests take up to twice as long.
    """
    import torch

    from eegtorch._resources import torch_threads

    with torch_threads(torch.get_num_threads()):
        yield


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
    monkeypatch.setattr("torch._logging._internal.trace_log", logging.Logger("unheard"))


_source_of = functools.cache(inspect.getsource)  # for all cases of a test


def _sketched(figure):
    """Laid out and drawn, so that it fails where it would for a user, but coarsely and once."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from eegtorch.report._page import _spare_measuring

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
    source = _source_of(function) if function else ""
    is_wanted = os.environ.get("EEGTORCH_TEST_RENDER") or request.node.get_closest_marker("slow")
    if is_wanted or re.search("svg|png|stay_text", source):
        return
    if "report" in source:
        monkeypatch.setattr("eegtorch.report._page._rendered", _sketched)
        return
    monkeypatch.setattr("eegtorch.report._page._rendered", lambda figure: ("", "<svg/>"))
    for grids in ("_add_connectivity", "_add_drivers"):
        monkeypatch.setattr(f"eegtorch.report._training.{grids}", lambda *_: None)
