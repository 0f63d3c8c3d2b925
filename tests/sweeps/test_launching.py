"""Submission and the launch scripts, against stand-ins for Slurm's and Google Cloud's commands."""

import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jaxsz import sweep
from jaxsz.sweeps.slurm import Slurm
from tests.sweeps.examples import executable

LAUNCH = Path(__file__).parents[2] / "launch"
AWKWARD = ["--workdir=two words", "it's $HOME; `touch x` *", "", "a\nb"]
ECHO = "printf '%s\\0'"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """A folder for stand-ins, which is first on the PATH."""
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)
    executable(tmp_path / "bin/sbatch", 'cp "$1" batch.sh; echo Submitted batch job 7')
    executable(tmp_path / "bin/srun", f'{ECHO} "$@" > srun.words; exit "$STATUS"')
    executable(tmp_path / "bin/squeue", 'echo "$STATE"')
    executable(tmp_path / "bin/scontrol", 'echo "$@" > scontrol.words')
    executable(tmp_path / "bin/jaxsz", "exit 99")
    return tmp_path / "bin"


def words(name):
    return Path(name).read_text().split("\0")[:-1]


def submit(*settings):
    fixed = ["--config=liu_models", "--workdir=o ut", "--config.data.root=a b", "--json"]
    return sweep.main([*fixed, "--slurm", *settings])


@pytest.mark.parametrize(("nodes", "tasks"), [(1, 1), (2, 4)])
def test_an_array_has_a_job_for_each_unfinished_stack(commands, capsys, nodes, tasks):
    settings = [f"nodes={nodes}", "gpus-per-node=a100:4", "comment=x; y", "exclusive", "time=90"]
    assert submit(*settings) == 0
    assert json.loads(capsys.readouterr().out)["jobs"] == [f"7_{n}" for n in range(5)]
    script = Path("batch.sh").read_text().splitlines()
    for option in (
        *("array=0-4%5", f"nodes={nodes}", f"ntasks-per-node={tasks}", "gpus-per-node=a100:4"),
        *("comment='x; y'", "exclusive", "time=90", "requeue", "signal=TERM@120"),
    ):
        assert f"#SBATCH --{option}" in script
    command, _ = pickle.loads(Path("o ut/slurm/7_3_submitted.pkl").read_bytes()).args
    assert {"--shard=3/5", "--config.data.root=a b"} <= set(command)
    assert ("--distributed" in command) == (nodes > 1)

    (first,) = json.loads(Path("o ut/sweep.json").read_text())["stacks"][0]
    Path("o ut/trials", first).mkdir(parents=True)
    Path("o ut/trials", first, "results.json").touch()
    assert submit() == 0
    assert "#SBATCH --array=0-3%4" in Path("batch.sh").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["time=4:00:00"], "whole number of minutes"),
        (["time=2"], "leaves no time"),
        (["array=0-3"], "sets itself"),
        (["comment=a\nrm x"], "words such as"),
        (["nodes=2", "gpus=8"], "gpus-per-node=N"),
        (["gres=gpu:a100:4", "ntasks-per-node=3"], "ntasks-per-node=1 or 4"),
        (["partition=nowhere"], "invalid partition"),
    ],
)
def test_bad_settings_are_explained(commands, capsys, settings, message):
    executable(commands / "sbatch", "echo sbatch: error: invalid partition >&2; exit 1")
    assert submit(*settings) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "tasks", "cpus"),
    [
        ("", 1, 8),
        ("gpus-per-node=4", 1, 16),
        ("gres=tmp:9,gpu:a100:8", 1, 32),
        ("nodes=2 gpus-per-node=4", 4, 8),
        ("nodes=2 gres=gpu:4", 4, 8),
        ("nodes=2 gpus-per-node=8 ntasks-per-node=2", 2, 16),
        ("gpus-per-task=4 ntasks-per-node=2", 2, 16),
        ("gpus=4 cpus-per-task=3", 1, "3"),
        ("gpus=4 cpus-per-gpu=3", 1, None),
        ("gpus=4 exclusive", 1, None),
    ],
)
def test_each_task_asks_for_cpus_to_match_its_gpus(settings, tasks, cpus):
    asked = Slurm.parse(settings.split()).parameters
    assert asked["ntasks_per_node"] == tasks
    assert asked["additional_parameters"].get("cpus_per_task") == cpus
    assert asked["srun_args"] == ([f"--cpus-per-task={cpus}"] if cpus else [])


def numbering_sbatch(commands, limits, most=99):
    """Keeps the script of job N as N.sh, and refuses after `most` of them."""
    executable(commands / "scontrol", f"printf 'MaxJobCount = 1\\n{limits}\\n'")
    executable(
        commands / "sbatch",
        f'n=$(($(ls | grep -c "sh$") + 1)); [ $n -le {most} ] || exit 1\n'
        'cp "$1" $n.sh; echo Submitted batch job $n',
    )


@pytest.mark.parametrize(
    ("limits", "at_once", "expected"),
    [
        ("MaxArraySize = 5", 3, ["array=0-4%3"]),
        ("MaxArraySize = 4", 3, ["array=0-1%2", "array=0-2%1"]),
        (
            "MaxArraySize = 1001\\nSchedulerParameters = bf_continue,max_array_tasks=2",
            2,
            ["", "array=0-1%1", "array=0-1%1 dependency=afterany:1"],
        ),
        ("MaxArraySize = 0", 4, ["", "", "", "", "dependency=afterany:1"]),
    ],
)
def test_arrays_are_split_and_divide_the_parallelism(commands, capsys, limits, at_once, expected):
    numbering_sbatch(commands, limits)
    assert submit(f"array-parallelism={at_once}", "warning-s=200") == 0
    scripts = [path.read_text() for path in sorted(Path().glob("*.sh"))]
    found = [re.findall(r"#SBATCH --((?:array|dependency)=.*)", text) for text in scripts]
    assert [" ".join(options) for options in found] == expected
    assert all("export JAXSZ_WARNING_S=200" in text for text in scripts)
    jobs = json.loads(capsys.readouterr().out)["jobs"]
    sent = [pickle.loads(Path(f"o ut/slurm/{job}_submitted.pkl").read_bytes()) for job in jobs]
    assert [each.args[0][-1] for each in sent] == [f"--shard={n}/5" for n in range(5)]


def test_a_refusal_names_the_arrays_that_were_accepted(commands, capsys):
    numbering_sbatch(commands, "MaxArraySize = 2", most=2)
    assert submit() == 2
    assert "The first 3 job(s) are in the queue, as 1,2." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("job", "status", "message"),
    [
        ({}, 0, ""),
        ({"NTASKS_PER_NODE": "4"}, 0, ""),
        ({"NTASKS": "4", "CPUS_PER_TASK": "1"}, 0, "Submit with --cpus-per-task=8"),
        ({"NTASKS_PER_NODE": "3"}, 2, "--ntasks-per-node=1 or 4"),
        ({"NTASKS": "16"}, 2, "--ntasks-per-node=1 or 4"),
        ({"NTASKS": "1"}, 2, "--ntasks-per-node=1 or 4"),
    ],
)
def test_the_slurm_script_uses_every_gpu_of_two_nodes_or_stops(commands, job, status, message):
    executable(commands / "srun", f'{ECHO} "$JAXSZ_WARNING_S" "$@" > srun.words')
    job = {"JOB_ID": "7", "JOB_NUM_NODES": "2", "GPUS_ON_NODE": "4", "CPUS_PER_TASK": "8", **job}
    environment = os.environ | {f"SLURM_{name}": value for name, value in job.items()}
    script = LAUNCH / "slurm.sh"
    ended = subprocess.run([script, "train"], env=environment, capture_output=True, text=True)
    assert (ended.returncode, bool(ended.stderr)) == (status, bool(message))
    assert message in ended.stderr
    assert Path("srun.words").exists() == (status == 0)
    if status == 0:
        warning_s, *_, last = words("srun.words")
        assert last == "--distributed"
        assert f"#SBATCH --signal=TERM@{warning_s}\n" in script.read_text()


def test_jobs_inherit_nothing_from_the_job_that_submits_them(commands, monkeypatch):
    executable(commands / "sbatch", "env > env.txt; echo Submitted batch job 7")
    outer = {"SLURM_JOB_ID": "3", "SLURM_MEM_PER_CPU": "10", "SRUN_CPUS_PER_TASK": "1"}
    for name, value in (outer | {"SLURM_CONF": "/etc/my.conf"}).items():
        monkeypatch.setenv(name, value)
    assert submit() == 0
    assert re.findall(r"^(?:SLURM|SRUN)_.*", Path("env.txt").read_text(), re.M) == [
        "SLURM_CONF=/etc/my.conf"
    ]
    assert outer.items() <= os.environ.items()


def test_what_is_missing_is_named(commands, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert submit() == 2
    assert "login node" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "submitit", None)
    assert submit() == 2
    assert "pip install submitit" in capsys.readouterr().err
    assert not Path("o ut").exists()


@pytest.mark.parametrize("launcher", ["script", "submitit"])
@pytest.mark.parametrize(
    ("status", "state", "restarts", "requeued"),
    [
        (143, "RUNNING", 49, True),
        (143, "RUNNING", 50, False),
        (143, "COMPLETING", 0, False),
        (1, "RUNNING", 0, False),
        (0, "RUNNING", 0, False),
    ],
)
def test_only_a_terminated_job_that_still_runs_is_requeued(
    commands, launcher, status, state, restarts, requeued
):
    job = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2"}
    job |= {"STATUS": str(status), "STATE": state, "SLURM_RESTART_COUNT": str(restarts)}
    code = "from jaxsz.sweeps.slurm import run_job; run_job(['srun'], 50)"
    command = {"script": [LAUNCH / "slurm.sh", "train"], "submitit": [sys.executable, "-c", code]}
    assert subprocess.run(command[launcher], env=os.environ | job).returncode == status
    called = Path("scontrol.words")
    assert (called.read_text() if called.exists() else "") == "requeue 7_2\n" * requeued


@pytest.mark.parametrize(("tasks", "more"), [("1", []), ("8", ["--distributed"])])
def test_the_slurm_script_passes_arguments_on_unchanged(commands, tasks, more):
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": tasks, "STATUS": "0"}
    subprocess.run([LAUNCH / "slurm.sh", "train", *AWKWARD], env=os.environ | job, check=True)
    assert words("srun.words")[1:] == ["jaxsz", "train", *AWKWARD, *more]


def test_the_tpu_script_copies_the_code_and_passes_arguments_on_unchanged(commands, tmp_path):
    project = tmp_path / "my project"
    executable(project / "launch/local.sh", f'{ECHO} "$JAXSZ_EXTRAS" "$@" > ../local.words')
    for name in ("pyproject.toml", "README.md", "jaxsz/train.py", "configs/mine.py", "runs/big"):
        executable(project / name, "")
    shutil.copy(LAUNCH / "tpu.sh", project / "launch")
    Path("worker").mkdir()
    executable(
        commands / "gcloud",
        f'{ECHO} "$@" > "$4.words"; cd worker\n'
        'case $4 in scp) cp "$5" "${6#*:}";; ssh) bash -c "${8#--command=}";; esac',
    )
    subprocess.run([project / "launch/tpu.sh", "pod", "zone-a", "sweep", *AWKWARD], check=True)
    assert words("worker/local.words") == ["tpu", "jaxsz", "sweep", *AWKWARD, "--distributed"]
    assert words("ssh.words")[4:7] == ["pod", "--zone=zone-a", "--worker=all"]
    assert words("scp.words")[-1] == "--worker=all"
    assert Path("worker/jaxsz-launch/configs/mine.py").exists()
    assert not Path("worker/jaxsz-launch/runs").exists()


def tpu_project(tmp_path, commands, trainer, ssh):
    """`launch/tpu.sh` with stand-ins. In `ssh`, `$run` is the command that gcloud was given."""
    project = tmp_path / "project"
    executable(project / "launch/local.sh", f"echo started >> ../starts; {trainer}")
    for name in ("pyproject.toml", "README.md", "jaxsz/train.py", "configs/mine.py"):
        executable(project / name, "")
    Path("worker").mkdir()
    script = 'cd worker; run=${8#--command=}\ncase $4 in scp) cp "$5" "${6#*:}";; ssh) %s;; esac'
    executable(commands / "gcloud", script % ssh)
    return [shutil.copy(LAUNCH / "tpu.sh", project / "launch"), "pod", "zone-a", "train"]


UNTIL_GO = "timeout 20 sh -c 'until [ -e ../go ]; do sleep 0.05; done'"
UNTIL_STARTED = "timeout 20 sh -c 'until [ -e starts ]; do sleep 0.05; done'"


def test_a_dropped_connection_neither_stops_the_trainer_nor_starts_another(commands, tmp_path):
    # The connection's processes are killed. gcloud then repeats, during and after the training.
    dropped = f'setsid bash -c "$run" & {UNTIL_STARTED}; kill -KILL -$!'
    repeats = '(sleep 0.3; touch go) & bash -c "$run"; bash -c "$run"'
    trainer = f"{UNTIL_GO}; echo trained; exit 7"
    command = tpu_project(tmp_path, commands, trainer, f"{dropped}; {repeats}")
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (ended.returncode, ended.stdout) == (7, "trained\n" * 2)
    assert Path("worker/starts").read_text() == "started\n"


def test_a_second_launch_is_refused_until_the_first_has_ended(commands, tmp_path):
    command = tpu_project(tmp_path, commands, UNTIL_GO, 'bash -c "$run"')
    with subprocess.Popen(command) as first:
        subprocess.run(UNTIL_STARTED, shell=True, cwd="worker", check=True)
        second = subprocess.run(command, capture_output=True, text=True)
        Path("worker/go").touch()
    assert (first.returncode, second.returncode) == (0, 2) and "still runs" in second.stdout
    subprocess.run(command, check=True)
    assert Path("worker/starts").read_text() == "started\n" * 2


@pytest.mark.parametrize("script", ["slurm.sh", "tpu.sh"])
def test_scripts_explain_their_use(commands, script):
    result = subprocess.run([LAUNCH / script], capture_output=True, text=True)
    assert (result.returncode, result.stderr[:6]) == (2, "usage:")


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_scripts_pass_shellcheck():
    subprocess.run(["shellcheck", *LAUNCH.glob("*.sh")], check=True)
