"""On a CPU, processes that each read and predict whole jobs.

Readers that feed one model leave cores idle whenever reading and the model differ in cost, and a
model's small operations gain little from threads.
"""

import multiprocessing
from itertools import accumulate, pairwise

from torch.utils.data import DataLoader, Dataset

from eegtorch._resources import spare_cores, torch_threads
from eegtorch.workflows._prediction.worker import MOST_WORKERS, Assignment, Predictor, unchanged

_FEWEST_JOBS_EACH = 2


def useful_processes(assignment: Assignment) -> int:
    """0 unless the jobs can be shared out evenly, to processes that inherit the model."""
    if assignment.is_small or not assignment.jobs or multiprocessing.get_start_method() != "fork":
        return 0
    sizes = [job.size + 1 for job in assignment.jobs]
    count = min(spare_cores(1) + 1, MOST_WORKERS, sum(sizes) // max(sizes) // _FEWEST_JOBS_EACH)
    return count if count > 1 else 0


class _Jobs(Dataset[int | Exception]):
    """An item is the number of a finished job's recordings. Its results are in the journal."""

    def __init__(self, predictor: Predictor, steps: list[range]) -> None:
        self.predictor, self.steps = predictor, steps

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> int | Exception:
        try:
            self.predictor.do_alone(self.steps[index])
        except (OSError, ValueError) as error:  # The loader would bury these in a traceback.
            return error
        return len(self.steps[index])


def run_side_by_side(predictor: Predictor, assignment: Assignment, processes: int) -> None:
    edges = accumulate((len(job.tasks) for job in assignment.jobs), initial=0)
    first, *others = (range(start, stop) for start, stop in pairwise(edges))
    with torch_threads(1):
        predictor.do_alone(first)  # The others then inherit the kernels that it has loaded.
        predictor.count(len(first))
        loader: DataLoader[int | Exception] = DataLoader(
            _Jobs(predictor, others),
            batch_size=None,
            collate_fn=unchanged,
            num_workers=processes,
            in_order=False,
        )
        for result in loader:
            if isinstance(result, Exception):
                raise result
            predictor.count(result)
