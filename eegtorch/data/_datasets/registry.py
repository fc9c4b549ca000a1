"""The data sets by name, as the ``data`` config group selects them."""

from collections.abc import Callable, Mapping
from typing import Any

from eegtorch._checks import check_choice, check_keywords
from eegtorch.data._corpus import Corpus
from eegtorch.data._datasets.bids import bids
from eegtorch.data._datasets.eegmat import eegmat
from eegtorch.data._datasets.eegmmidb import eegmmidb
from eegtorch.data._datasets.manifest import read_manifest
from eegtorch.data._io.options import Reading
from eegtorch.data._simulation.corpora import simulated

SOURCES: dict[str, Callable[..., Corpus]] = {
    "eegmmidb": eegmmidb,
    "eegmat": eegmat,
    "bids": bids,
    "manifest": read_manifest,
    "simulated": simulated,
}


def open_corpus(settings: Mapping[str, Any], reading: Reading) -> Corpus:
    options = dict(settings)
    check_choice("data set", name := options.pop("name", None), SOURCES)
    check_keywords("data.", options, SOURCES[name])
    return SOURCES[name](**options).with_reading(reading)
