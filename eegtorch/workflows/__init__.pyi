from ._analysis.comparison.study import Study as Study
from ._analysis.comparison.workflow import compare as compare
from ._analysis.connectivity.workflow import connectivity as connectivity
from ._analysis.dynamic.workflow import dynamic_connectivity as dynamic_connectivity
from ._analysis.trials import Trials as Trials
from ._cleaning.workflow import clean as clean
from ._doctor import doctor as doctor
from ._explanation.explain import explain as explain
from ._export.export import export as export
from ._inspect import inspect as inspect
from ._prediction.predict import predict as predict
from ._reopening.load import load_result as load_result
from ._reopening.results import (
    Comparison as Comparison,
    ConnectivityResult as ConnectivityResult,
    Evidence as Evidence,
    Metrics as Metrics,
    TimeCourses as TimeCourses,
)
from ._serving.serve import serve as serve
from ._simulate import simulate as simulate
from ._streaming.stream import stream as stream
from ._training.evaluate import evaluate as evaluate
from ._training.final import fit_model as fit_model
from ._training.finetune import finetune as finetune
from ._training.settings import CrossValidation as CrossValidation, Fitting as Fitting
from ._training.train import train as train
