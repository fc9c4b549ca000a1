"""What Slurm has started, and its requeues.

Lightning's own support takes every allocation for processes that are already running, and on a
requeue saves one checkpoint from which all later fits would start.
"""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from eegtorch._errors import InputError
from eegtorch._processes import is_main_process
from eegtorch._wording import LOG, counted

_FIRST_PORT = 15000


def _number(*names: str, default: int = 1) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)


def in_job() -> bool:
    return "SLURM_NTASKS" in os.environ or "SLURM_JOB_ID" in os.environ


def was_requeued() -> bool:
    return _number("SLURM_RESTART_COUNT", default=0) > 0


class SlurmTasks(LightningEnvironment):
    """The tasks of ``srun``: one a device, or one a node, which then starts the node's others.

    A batch script is one task, whatever was allocated to it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.task, self.tasks, self.nodes = _number("SLURM_PROCID", default=0), 1, 1
        if self.task or {"SLURM_STEP_ID", "SLURM_STEPID"} & os.environ.keys():
            self.tasks = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
            self.nodes = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES")

    def serve(self, devices: int, nodes: int) -> bool:
        """Whether the tasks are those of such a run. If not, the first works as without Slurm."""
        if self.tasks > 1 and self.nodes == nodes and self.tasks in (nodes, nodes * devices):
            return True
        if self.task or (nodes > 1 and (self.tasks > 1 or "MASTER_ADDR" not in os.environ)):
            raise InputError(
                f"Slurm has started {counted(self.tasks, 'task')} on {counted(self.nodes, 'node')}"
                f", which does not fit trainer.devices={devices} and trainer.num_nodes={nodes}; "
                f"start the command with srun --nodes={nodes} --ntasks-per-node={devices}."
            )
        return False

    @property
    def creates_processes_externally(self) -> bool:
        return self.tasks > self.nodes or super().creates_processes_externally

    @property
    def main_address(self) -> str:
        names = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        first = SLURMEnvironment.resolve_root_node_address(names or "") if self.nodes > 1 else ""
        return os.environ.get("MASTER_ADDR") or first or "127.0.0.1"

    @property
    def main_port(self) -> int:
        return _number("MASTER_PORT", default=_FIRST_PORT + _number("SLURM_JOB_ID") % 10_000)

    def local_rank(self) -> int:
        return _number("SLURM_LOCALID") if self.tasks > self.nodes else super().local_rank()

    def node_rank(self) -> int:
        return _number("SLURM_NODEID", default=0)


def _requeue(*_: object) -> None:
    if not is_main_process():
        return
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    job = f"{array}_{task}" if array and task else os.environ["SLURM_JOB_ID"]
    LOG.info("Putting the job %s back in the queue; it will go on from its checkpoints.", job)
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        LOG.warning("The job cannot be requeued (%s); submit it again with resume=true.", error)


@contextmanager
def requeue_on_signal() -> Iterator[None]:
    """In a job, SIGUSR1 asks for a requeue, unless the signal already has a handler."""
    is_free = "SLURM_JOB_ID" in os.environ and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    if not (is_free and threading.current_thread() is threading.main_thread()):
        yield
        return
    signal.signal(signal.SIGUSR1, _requeue)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
