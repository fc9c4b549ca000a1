"""Slurm's requeues. Lightning would save one checkpoint, from which all later fits would start."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from eegtorch._processes import is_main_process
from eegtorch._wording import LOG


def in_job() -> bool:
    return "SLURM_NTASKS" in os.environ or "SLURM_JOB_ID" in os.environ


def was_requeued() -> bool:
    return int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0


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
