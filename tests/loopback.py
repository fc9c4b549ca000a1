"""Several processes on this machine, started as by hand or by Slurm."""

import os
import socket
import subprocess
import sys
from pathlib import Path

JOB = {"SLURM_JOB_ID": "4242", "SLURM_JOB_NAME": "job", "SLURM_NODEID": "0", "SLURM_NNODES": "1"}
JOB |= {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}


def launch(folder, arguments, *tasks):
    """A process for each of the tasks' variables. Returns their exit codes and standard errors."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    shared |= {
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path]),
    }
    command, how = (
        [sys.executable, *arguments],
        {"cwd": folder, "stderr": subprocess.PIPE, "text": True},
    )
    running = [
        subprocess.Popen(command, env=os.environ | shared | task, **how) for task in tasks or [{}]
    ]
    try:
        errors = [process.communicate(timeout=600)[1] for process in running]
    finally:
        for process in running:
            process.kill()
    return [process.returncode for process in running], "".join(errors)


def srun(tasks, nodes=1):
    step = {"SLURM_STEP_ID": "0", "SLURM_NTASKS": str(tasks), "SLURM_NNODES": str(nodes)}
    places = "SLURM_PROCID", "SLURM_NODEID", "SLURM_LOCALID"
    return [
        JOB | step | dict(zip(places, map(str, (k, *divmod(k, tasks // nodes))), strict=True))
        for k in range(tasks)
    ]
