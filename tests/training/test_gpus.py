"""Which GPUs each process takes. Stand-ins play `nvidia-smi` and JAX's coordinator."""

import dataclasses
import json
from types import SimpleNamespace

import pytest

from jaxsz import InputError
from jaxsz.runs import cluster, gpus
from tests.sweeps.examples import executable


@pytest.fixture
def view(tmp_path, monkeypatch):
    """What a process sees on a host whose GPUs have these one-letter serials."""
    (tmp_path / "jax_plugins").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))

    def view(host, serials, platforms="", **environment):
        executable(tmp_path / "nvidia-smi", "\n".join(f"echo GPU-{s}" for s in serials) or "exit 9")
        with monkeypatch.context() as patch:
            patch.setattr(
                gpus,
                "jax",
                SimpleNamespace(config=SimpleNamespace(values={"jax_platforms": platforms})),
            )
            patch.setattr(gpus.socket, "gethostname", lambda: host)
            for name in (*gpus._MASKS, "JAX_LOCAL_DEVICE_IDS"):
                patch.delenv(name, raising=False)
            for name, value in environment.items():
                patch.setenv(name, value)
            return gpus.local_view()

    return view


def shares(views):
    return [gpus.share(views, number) for number in range(len(views))]


def test_processes_divide_the_gpus_of_their_host(view):
    a, b = view("a", "pqrs"), view("b", "tuvw")
    assert shares([a, b]) == ["all", "all"]
    assert shares([a, b, b, a]) == ["0,1", "0,1", "2,3", "2,3"]
    assert shares([a] * 4) == ["0", "1", "2", "3"]
    assert shares([a, view("a container on a", "pqrs")]) == ["0,1", "2,3"]


def test_what_the_user_or_slurm_has_chosen_stands(view):
    def masked(mask, serials="pqrs"):
        return view("a", serials, CUDA_VISIBLE_DEVICES=mask)

    assert shares([masked("0,1"), masked("2,3")]) == ["all", "all"]
    assert shares([masked("1,3")] * 2) == ["0", "1"]
    assert shares([masked("2,3,-1,0")] * 2) == ["0", "1"]
    assert shares([masked("0", "p"), masked("0", "q")]) == ["all", "all"]
    assert shares([view("a", "pqrs", JAX_LOCAL_DEVICE_IDS=ids) for ids in "32"]) == [None, None]
    assert shares([view("a", "", ROCR_VISIBLE_DEVICES="0,1")] * 2) == ["0", "1"]


def test_processes_that_use_no_gpu_are_left_alone(view):
    for idle in (view("a", ""), view("a", "p", "cpu"), view("a", "p", CUDA_VISIBLE_DEVICES="")):
        assert shares([idle] * 3) == [None] * 3


def test_an_uneven_division_stops_every_process(view):
    a, b = view("a", "pqrs"), view("b", "tu")
    for views, message in [
        ([b, a, a, a], "3 processes on a cannot divide its 4 GPU"),
        ([b] * 4, "--ntasks-per-node=1 or 2"),
        ([a, b], r"Process 1 on b has 2 GPU\(s\), and process 0 on a has 4"),
    ]:
        for number in range(len(views)):
            with pytest.raises(InputError, match=message):
                gpus.share(views, number)


@pytest.mark.parametrize(("other", "expected"), [("pqrs", "2,3"), ("tuvw", "all")])
def test_joining_overrules_the_one_gpu_that_jax_gives_a_slurm_task(
    view, monkeypatch, other, expected
):
    own, settings = view("a", "pqrs"), {}
    store = {"jaxsz/gpus/0": json.dumps(dataclasses.asdict(view("b", other)))}
    client = SimpleNamespace(
        key_value_set=store.__setitem__, blocking_key_value_get=lambda key, _: store[key]
    )
    jax = SimpleNamespace(
        config=SimpleNamespace(update=settings.__setitem__),
        distributed=SimpleNamespace(
            initialize=lambda **_: settings.update(jax_cuda_visible_devices="0")
        ),
    )
    state = SimpleNamespace(client=client, process_id=1, num_processes=2)
    monkeypatch.setattr(cluster, "jax", jax)
    monkeypatch.setattr("jax._src.distributed.global_state", state)
    monkeypatch.setattr(gpus, "local_view", lambda: own)
    cluster.join(None, None, None)
    assert settings["jax_cuda_visible_devices"] == expected


def test_joining_leaves_the_gpus_to_jax_if_its_store_has_moved(monkeypatch, capsys):
    settings = {}
    jax = SimpleNamespace(
        __version__="9.9",
        config=SimpleNamespace(update=settings.__setitem__),
        distributed=SimpleNamespace(initialize=lambda **_: None),
    )
    monkeypatch.setattr(cluster, "jax", jax)
    monkeypatch.delattr("jax._src.distributed.global_state")
    cluster.join(None, None, None)
    assert "jax_cuda_visible_devices" not in settings
    assert "JAX_LOCAL_DEVICE_IDS" in capsys.readouterr().err
