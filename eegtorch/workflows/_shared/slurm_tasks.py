"""What Slurm has started. Lightning takes every allocation for processes that already run."""

import os
from pathlib import Path

from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from eegtorch._errors import InputError
from eegtorch._wording import counted

_FIRST_PORT = 15000


def _number(*names: str, default: int = 1) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)


def _is_in_shell() -> bool:
    """Under ``srun --pty bash`` only the first task runs what is typed."""
    task = os.environ.get("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    try:
        # An srun that is typed there inherits the variable, but its tasks get no terminal.
        return Path(f"/proc/{task}/fd/0").readlink().is_relative_to("/dev/pts")
    except OSError:
        return True


class SlurmTasks(LightningEnvironment):
    """The tasks of ``srun``: one a device, or one a node, which then starts the node's others.

    A batch script or an interactive shell is one task, whatever was allocated to it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.task, self.tasks, self.nodes = _number("SLURM_PROCID", default=0), 1, 1
        is_step = bool({"SLURM_STEP_ID", "SLURM_STEPID"} & os.environ.keys())
        if self.task or (is_step and not _is_in_shell()):
            self.tasks = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
            self.nodes = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES")
        self._are_apart = False

    def taken_as_nodes(self) -> "SlurmTasks":
        """For tasks that each see one device of their own, which Lightning numbers as nodes."""
        self._are_apart = True
        return self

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
        if self._are_apart:
            return 0
        return _number("SLURM_LOCALID") if self.tasks > self.nodes else super().local_rank()

    def node_rank(self) -> int:
        return self.task if self._are_apart else _number("SLURM_NODEID", default=0)
