from . import (
    compat as compat,
    data as data,
    estimators as estimators,
    functional as functional,
    models as models,
    nn as nn,
    report as report,
    stats as stats,
    workflows as workflows,
)
from ._errors import InputError as InputError
from .data import read as read
from .models import load as load
from .workflows import (
    clean as clean,
    compare as compare,
    connectivity as connectivity,
    evaluate as evaluate,
    explain as explain,
    finetune as finetune,
    load_result as load_result,
    predict as predict,
    stream as stream,
    train as train,
)

__version__: str
