"""Config groups that several commands share, turned into the objects they describe."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eegtorch.data import Corpus, Pipeline

Config = Mapping[str, Any]


def corpus_of(config: Config) -> "Corpus":
    from eegtorch.data import Reading, open_corpus

    return open_corpus(**config["data"], reading=Reading(**config["read"]))


def pipeline_of(config: Config) -> "Pipeline":
    from eegtorch.data import Pipeline

    return Pipeline.from_dict(
        {"preprocessing": config["preprocess"], "windowing": config["windows"]}
    )
