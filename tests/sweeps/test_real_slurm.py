"""Sweeps on a real Slurm of one node, whose daemons the test starts on loopback and stops."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from tests.runs import out_of_fold, run, train_arguments
from tests.sweeps.examples import CNN, KNN, executable, run_sweep, statuses, table_of, write_sweep

pytestmark = pytest.mark.slow

STEPS = 500
LONG = {"train.max_steps": STEPS, "stages.cnn.patience": 0}
CONFIG = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={root}/munge.socket
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName={host} NodeAddr=127.0.0.1 CPUs=8
PartitionName=normal Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.strip()


def wait_until(happened, limit_s=240):
    deadline = time.monotonic() + limit_s
    while not happened():
        assert time.monotonic() < deadline, slurm("scontrol", "show", "job")
        time.sleep(0.1)


def reason_to_skip(host):
    tools = ("munged", "slurmctld", "slurmd", "sbatch")
    if not all(map(shutil.which, tools)):
        return "needs Slurm: apt-get install slurm-wlm munge"
    if os.geteuid():
        return "slurmd must run as root"
    # Read, not resolved, so that no name server is asked. The daemons bind to this address.
    entries = [line.split() for line in Path("/etc/hosts").read_text().splitlines()]
    if {entry[0] for entry in entries if socket.gethostname() in entry[1:]} != {"127.0.0.1"}:
        return f"needs {host} to be 127.0.0.1 in /etc/hosts"
    return None


@pytest.fixture(scope="module", autouse=True)
def cluster():
    host = socket.gethostname().partition(".")[0]
    if reason := reason_to_skip(host):
        pytest.skip(reason)
    daemons = []
    # Not below pytest's folder: munge wants its socket's path short, and open to all.
    with tempfile.TemporaryDirectory(dir="/tmp") as name, pytest.MonkeyPatch.context() as patch:
        root = Path(name)
        root.chmod(0o755)
        (root / "key").touch(0o600)
        (root / "key").write_bytes(os.urandom(128))
        with (
            socket.create_server(("127.0.0.1", 0)) as a,
            socket.create_server(("127.0.0.1", 0)) as b,
        ):
            ports = a.getsockname()[1], b.getsockname()[1]
        (root / "slurm.conf").write_text(CONFIG.format(host=host, ports=ports, root=root))
        for variable in [each for each in os.environ if each.startswith(("SLURM_", "SBATCH_"))]:
            patch.delenv(variable)
        # With a file named, no command looks for a controller in the DNS.
        patch.setenv("SLURM_CONF", str(root / "slurm.conf"))
        files = {
            "socket": "munge.socket",
            "key-file": "key",
            "pid-file": "pid",
            "seed-file": "seed",
        }
        munge = [f"--{option}={root / file}" for option, file in files.items()]
        try:
            daemons.append(subprocess.Popen(["munged", "-F", "--origin=127.0.0.1", *munge]))
            wait_until((root / "munge.socket").exists, 20)
            daemons += [
                subprocess.Popen([name, "-D"], cwd=root) for name in ("slurmctld", "slurmd")
            ]
            wait_until(lambda: slurm("sinfo", "-h", "-p", "normal", "-o", "%T") == "idle", 40)
            try:
                yield
            finally:
                for job in slurm("squeue", "-h", "-r", "-o", "%i").split():
                    slurm("scancel", job)
                wait_until(lambda: not slurm("squeue", "-h"), 60)
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(60)


def wait_for_training(folder):
    """Until a job that has just started has logged a validation."""
    old = set(folder.rglob("events.out*"))
    wait_until(lambda: any(p.stat().st_size > 150 for p in set(folder.rglob("events.out*")) - old))


def saved_steps(folder):
    return sorted(int(p.name) for p in folder.glob("checkpoints/**/cnn/*") if p.name.isdigit())


def hasten(job):
    """Spares the test the two minutes for which Slurm holds a requeued job."""
    wait_until(lambda: slurm("squeue", "-h", "-r", "-j", job, "-o", "%T") == "PENDING")
    # A job that starts within a second of its last end is refused for a revoked credential.
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+3")


def test_a_sweep_survives_a_time_limit_and_preemption(small_corpus, tmp_path, capsys):
    file, out = write_sweep(tmp_path / "mixed.py", {**CNN, **LONG}, KNN), tmp_path / "out"
    assert run_sweep(file, small_corpus, "--slurm", "time=20") == 0
    job = capsys.readouterr().out.split()[4].rstrip(",") + "_0"

    wait_for_training(out)
    slurm("scancel", "--signal=TERM", job)  # What Slurm sends to the tasks before the limit.
    hasten(job)
    (first,) = saved_steps(out)

    wait_for_training(out)
    slurm("sbatch", "--partition=urgent", "--output=/dev/null", "--wrap=true")
    hasten(job)
    (second,) = saved_steps(out)
    assert 0 < first < second < STEPS

    wait_until(lambda: not slurm("squeue", "-h"))
    assert statuses(file) == ["finished", "finished"]
    assert "Restarts=2" in slurm("scontrol", "show", "job", job)
    log = (out / "slurm" / f"{job}_0_log.out").read_text()
    assert all(f"resuming after update {step}" in log for step in (first, second))
    run("cnn", small_corpus, tmp_path / "alone", LONG)
    requeued = out_of_fold(out / "trials" / table_of(file)["trials"][0]["name"])
    np.testing.assert_allclose(requeued, out_of_fold(tmp_path / "alone"), atol=1e-5)


def test_the_script_requeues_at_a_warning_and_not_when_cancelled(
    small_corpus, tmp_path, monkeypatch
):
    executable(tmp_path / "bin/jaxsz", f'exec "{sys.executable}" -m jaxsz "$@"')
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    script, out = Path(__file__).parents[2] / "launch" / "slurm.sh", tmp_path / "run"
    arguments = train_arguments("cnn", small_corpus, out, LONG)
    job = slurm("sbatch", "--parsable", f"--output={tmp_path}/log", script, "train", *arguments)

    wait_for_training(out)
    slurm("scancel", "--signal=TERM", job)
    hasten(job)
    (first,) = saved_steps(out)
    wait_for_training(out)
    slurm("scancel", job)
    wait_until(lambda: not slurm("squeue", "-h"))
    assert "JobState=CANCELLED" in slurm("scontrol", "show", "job", job)
    assert first < saved_steps(out)[0] < STEPS
