import gc
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

from eegtorch import InputError
from eegtorch.data import Corpus, Entry, Pipeline, Recording, load_windows, prepare

ROOM_FOR_TWO = 2.5 * 4 * 2 * 4000 / 1e9
KILLED = """
import os, sys
from test_cache_limit import load
windows = load(sys.argv[1], 0)
print(flush=True)
sys.stdin.read()
"""


def load(cache, *seeds, limit=None):
    signals = {k: 1e-5 * np.random.default_rng(k).normal(size=(2, 4000)) for k in seeds}
    entries = [Entry(Recording(x, 100, ["C3", "C4"]), str(k), "x") for k, x in signals.items()]
    return load_windows(Corpus(entries), Pipeline(), cache=cache, cache_limit_gb=limit)


def prepared(cache, seed, limit=ROOM_FOR_TWO):
    with mock.patch("eegtorch.data._windowing.cache.prepare", side_effect=prepare) as spy:
        load(cache, seed, limit=limit)
    gc.collect()
    return spy.call_count


def test_what_was_used_longest_ago_goes_first(tmp_path):
    (tmp_path / "notes.json").write_text("the user's")
    assert [prepared(tmp_path, seed) for seed in (0, 1, 0, 2, 0, 2, 1)] == [1, 1, 0, 1, 0, 0, 1]
    assert len(list(tmp_path.glob("*.f32"))) == 2 and (tmp_path / "notes.json").exists()


def test_a_run_keeps_its_own_windows_until_it_is_done(tmp_path, caplog):
    windows = load(tmp_path, 0, 1, 2, 3, limit=ROOM_FOR_TWO)
    assert windows.take(np.arange(40)).any((1, 2)).all() and "cache_limit_gb" in caplog.text
    del windows
    gc.collect()
    assert len(list(tmp_path.glob("*.f32"))) == 2


def test_another_process_keeps_its_windows_until_it_is_killed(tmp_path, request):
    command, pipes = [sys.executable, "-c", KILLED, tmp_path], {"stdin": -1, "stdout": -1}
    with subprocess.Popen(command, cwd=request.path.parent, **pipes) as other:
        other.stdout.readline()
        (theirs,) = tmp_path.glob("*.f32")
        assert [prepared(tmp_path, seed) for seed in (1, 2, 3)] == [1] * 3 and theirs.exists()
        other.kill()
    assert prepared(tmp_path, 4) and not theirs.exists()


def test_the_limit_is_a_size(tmp_path):
    with pytest.raises(InputError, match="cache_limit_gb must be a number of gigabytes"):
        load(tmp_path, 0, limit="10GB")
