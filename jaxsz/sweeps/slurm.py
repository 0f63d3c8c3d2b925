"""A sweep as a Slurm array, through submitit. Each job runs one shard with `jaxsz sweep`."""

import itertools
import math
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxsz.console import say
from jaxsz.errors import InputError

# The settings that are ours or submitit's, with their defaults. Any other is sbatch's.
_NUMBERS = {"time": 240, "nodes": 1, "array-parallelism": 64, "warning-s": 120, "requeues": 50}
_RESERVED = ("array", "signal", "output", "error", "ntasks", "no-requeue", "wait", "chdir")
_LEAST_CPUS, _CPUS_PER_GPU = 8, 4  # For each task, to read batches and to compile.
_USUAL_MAX_ARRAY_SIZE = 1001
_TO_REACH_THE_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER")
_TERMINATED = (128 + signal.SIGTERM, -signal.SIGTERM)


@dataclass(frozen=True)
class Slurm:
    """What each job asks for."""

    parameters: dict[str, Any]
    """For submitit."""
    processes: int
    requeues: int

    @classmethod
    def parse(cls, settings: Sequence[str]) -> "Slurm":
        """Reads `KEY=VALUE` words. A lone `KEY` is a flag of sbatch."""
        given: dict[str, Any] = {}
        for setting in settings:
            if not (match := re.fullmatch(r"([a-z][a-z_-]*)(?:=(.+))?", setting)):
                raise InputError(f"--slurm takes words such as partition=gpu, not {setting!r}.")
            given[match[1].replace("_", "-")] = match[2] or True
        if reserved := [key for key in _RESERVED if key in given]:
            raise InputError(f"--slurm cannot take {reserved[0]}, which the sweep sets itself.")
        own = {key: _number(key, given.pop(key, default)) for key, default in _NUMBERS.items()}
        # Slurm may signal a minute early.
        if 60 * own["time"] <= own["warning-s"] + 60:
            raise InputError(
                f"--slurm time={own['time']} leaves no time to train before the warning, "
                f"{own['warning-s']} s from the end. Raise time, or lower warning-s."
            )
        tasks = _tasks_per_node(given, own["nodes"])
        if not given.keys() & {"cpus-per-task", "cpus-per-gpu", "exclusive"}:
            gpus = (
                _gpus(given.get("gpus-per-task", ""))
                or _gpus_per_node(given, own["nodes"]) // tasks
            )
            given["cpus-per-task"] = max(_LEAST_CPUS, _CPUS_PER_GPU * gpus)
        cpus = given.get("cpus-per-task")
        parameters = {
            "job_name": "jaxsz-sweep",
            "time": own["time"],
            "nodes": own["nodes"],
            "ntasks_per_node": tasks,
            "array_parallelism": own["array-parallelism"],
            "stderr_to_stdout": True,
            # The job must outlast its tasks while they save.
            "setup": ["trap : TERM", f"export JAXSZ_WARNING_S={own['warning-s']}"],
            # Since Slurm 22.05, srun does not take this over from sbatch.
            "srun_args": [f"--cpus-per-task={cpus}"] if cpus else [],
            "additional_parameters": {
                "requeue": True,
                **{key.replace("-", "_"): value for key, value in given.items()},
                # The time limit then looks like pre-emption, on which the trainer saves.
                "signal": f"TERM@{own['warning-s']}",
            },
        }
        return cls(parameters, tasks * own["nodes"], own["requeues"])

    def check_installed(self) -> None:
        """Raises unless jobs can be submitted from here."""
        try:
            import submitit  # noqa: F401
        except ImportError:
            raise InputError(
                "--slurm needs the package submitit. Install it with `pip install submitit`, or "
                "install jaxsz with its extra `slurm`."
            ) from None
        if not (shutil.which("sbatch") and shutil.which("srun")):
            raise InputError("--slurm needs sbatch and srun. Run it on the cluster's login node.")

    def submit(self, shards: Sequence[Sequence[str]], logs: Path) -> list[str]:
        """Queues `jaxsz sweep` with each list of arguments, and returns the jobs' ids.

        More jobs than the cluster allows in an array go into several, which divide the array's
        parallelism. If there are more arrays than that, some wait for others to end.
        """
        import submitit
        from submitit.core.utils import FailedJobError, FailedSubmissionError

        if "%" in str(logs):
            raise InputError(f"Slurm reads the % in {logs} as a pattern. Choose another --workdir.")
        together = ["--distributed"] if self.processes > 1 else []
        commands = [[sys.executable, "-m", "jaxsz.sweep", *shard, *together] for shard in shards]
        count = math.ceil(len(commands) / _largest_array())
        bounds = [len(commands) * number // count for number in range(count + 1)]
        at_once = self.parameters["array_parallelism"]
        chains = min(count, at_once)
        cluster = {name: os.environ[name] for name in _TO_REACH_THE_CLUSTER if name in os.environ}
        arrays: list[list[str]] = []
        for number, (first, last) in enumerate(itertools.pairwise(bounds)):
            options = dict(self.parameters["additional_parameters"])
            if number >= chains:
                options["dependency"] = f"afterany:{array_ids(arrays[number - chains])}"
            share = len(range(number % chains, at_once, chains))
            executor = submitit.SlurmExecutor(logs)
            own = {"array_parallelism": share, "additional_parameters": options}
            executor.update_parameters(**self.parameters | own)
            try:
                # Submitted from inside a job, the new ones would inherit its CPUs, memory and GPUs.
                with submitit.helpers.clean_env():
                    os.environ.update(cluster)
                    requeues = [self.requeues] * (last - first)
                    jobs = executor.map_array(run_job, commands[first:last], requeues)
            except (FailedJobError, FailedSubmissionError) as error:
                queued = array_ids([job for array in arrays for job in array])
                note = queued and f" The first {first} job(s) are in the queue, as {queued}."
                cpus = options.get("cpus_per_task")
                asked = f", which has cpus-per-task={cpus}" if cpus else ""
                raise InputError(
                    f"Slurm refused the jobs.{note} Check --slurm{asked}: {str(error).strip()}"
                ) from None
            arrays.append([job.job_id for job in jobs])
        return [job for array in arrays for job in array]


def array_ids(jobs: Sequence[str]) -> str:
    """The ids of the arrays that hold these jobs, as `squeue --jobs` takes them."""
    return ",".join(dict.fromkeys(job.partition("_")[0] for job in jobs))


def run_job(command: Sequence[str], requeues: int) -> None:
    """What each task runs. If the command is terminated, the job goes back into the queue."""
    with subprocess.Popen(command) as process:
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        status = process.wait()
    if status in _TERMINATED:
        # Only task 0 requeues the job. The others exit with 0, because some clusters kill all tasks
        # as soon as one fails.
        if os.environ.get("SLURM_PROCID", "0") != "0":
            return
        _requeue(os.environ["SLURM_JOB_ID"], requeues)
    if status:
        sys.exit(status if status > 0 else 128 - status)


def _requeue(job: str, most: int) -> None:
    # The first job of an array has the id that also stands for the whole array.
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}"
    state = subprocess.run(
        ["squeue", "--noheader", "--format=%T", f"--jobs={job}"], capture_output=True, text=True
    )
    if state.stdout.strip() != "RUNNING":
        return  # It was cancelled, or Slurm is requeueing it already.
    if int(os.environ.get("SLURM_RESTART_COUNT", 0)) >= most:
        say(f"Job {job} has been requeued {most} time(s). Submit the sweep again to go on.")
        return
    say(f"Requeueing job {job}.")
    subprocess.run(["scontrol", "requeue", job], check=False)


def _largest_array() -> int:
    """The most jobs in one array, by the cluster's configuration. 1 if it allows no arrays."""
    try:
        shown = subprocess.run(
            ["scontrol", "show", "config"], capture_output=True, text=True, timeout=60
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        shown = ""
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", shown)
    return max(1, min(map(int, limits), default=_USUAL_MAX_ARRAY_SIZE))


def _tasks_per_node(given: dict[str, Any], nodes: int) -> int:
    """One task for a single node, and one for each GPU across nodes. Tasks divide a node's GPUs."""
    gpus = _gpus_per_node(given, nodes)
    if "ntasks-per-node" not in given:
        return (gpus or 1) if nodes > 1 and "gpus-per-task" not in given else 1
    tasks = _number("ntasks-per-node", given.pop("ntasks-per-node"))
    if gpus % tasks:
        raise InputError(
            f"{tasks} tasks cannot divide a node's {gpus} GPU(s) evenly. Give --slurm "
            f"ntasks-per-node=1 or {gpus}, or leave it out."
        )
    return tasks


def _gpus_per_node(given: dict[str, Any], nodes: int) -> int:
    """The GPUs that the options request on each node, or 0 if they request none."""
    if "gpus" in given and nodes > 1 and "gpus-per-node" not in given:
        raise InputError(
            "Slurm may spread gpus=N unevenly over the nodes. Give --slurm gpus-per-node=N."
        )
    gres = [each for each in str(given.get("gres", "")).split(",") if each.split(":")[0] == "gpu"]
    return _gpus(given.get("gpus-per-node") or given.get("gpus") or ",".join(gres))


def _gpus(request: object) -> int:
    """The number in a list such as `a100:2,v100:2`. A kind with no number is one GPU."""
    counts = [each.rpartition(":")[2] for each in str(request).split(",") if each]
    return sum(int(count) if count.isdecimal() else 1 for count in counts)


def _number(key: str, value: object) -> int:
    least = 0 if key == "requeues" else 1
    if not str(value).isdecimal() or int(str(value)) < least:
        unit = " of minutes" if key == "time" else ""
        raise InputError(f"--slurm {key} must be a whole number{unit} from {least}, not {value}.")
    return int(str(value))
