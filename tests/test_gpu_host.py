"""A host with a GPU. A script stands in for `nvidia-smi`."""

import os
from unittest import mock

import pytest

from jaxsz import InputError, gpu_host

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@pytest.mark.parametrize(
    ("chosen", "preallocates"),
    [
        ({}, False),
        ({PREALLOCATE: "true"}, True),
        ({"XLA_CLIENT_MEM_FRACTION": "0.9"}, True),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.4"}, True),
    ],
)
def test_jax_is_told_not_to_preallocate_unless_the_user_chose(chosen, preallocates):
    from jaxlib.xla_client import generate_pjrt_gpu_plugin_options

    with mock.patch.dict(os.environ, chosen, clear=True):
        gpu_host.share_gpu_memory()
        assert generate_pjrt_gpu_plugin_options().get("preallocate", True) == preallocates


def test_running_out_of_memory_names_the_remedy():
    import jax.numpy as jnp

    with (
        pytest.raises(InputError, match=r"\(Out of memory.*train\.folds_at_once"),
        gpu_host.explaining_exhausted_memory(),
    ):
        jnp.ones((2**25, 2**25)).block_until_ready()


def test_other_errors_pass_and_nesting_explains_once():
    explained = gpu_host.explaining_exhausted_memory
    with pytest.raises(RuntimeError, match="another"), explained():
        raise RuntimeError("another")
    with pytest.raises(InputError) as caught, explained(), explained():
        raise ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9.00GiB.\nA")
    assert str(caught.value).count("(Out of memory while trying to allocate 9.00GiB).") == 1
    assert str(caught.value).count("--batch-size") == 1


@pytest.fixture
def said(tmp_path, monkeypatch, capsys):
    """The lines that two calls print, on a host whose `nvidia-smi` is this script."""

    def said(script, platform, **environment):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        gpu_host.mention_idle_gpu.cache_clear()
        with mock.patch.dict(os.environ, {"PATH": str(tmp_path), **environment}, clear=True):
            gpu_host.mention_idle_gpu(platform)
            gpu_host.mention_idle_gpu(platform)
        return capsys.readouterr().err.splitlines()

    return said


@pytest.mark.parametrize(
    ("environment", "installed", "remedy"),
    [
        ({}, None, "the extra `cuda`"),
        ({}, True, "the driver"),
        ({"JAX_PLATFORMS": "cpu"}, True, "unset JAX_PLATFORMS"),
        ({"CUDA_VISIBLE_DEVICES": ""}, True, "unset CUDA_VISIBLE_DEVICES"),
    ],
)
def test_an_idle_gpu_gets_one_line_with_its_remedy(environment, installed, remedy, said):
    with mock.patch("importlib.util.find_spec", return_value=installed):
        (line,) = said("echo NVIDIA H100; echo NVIDIA H100", "cpu", **environment)
    assert "(NVIDIA H100)" in line
    assert remedy in line


def test_nothing_is_said_if_the_gpu_is_used_or_absent(said):
    assert said("echo NVIDIA H100", "gpu") == said("echo No devices; exit 6", "cpu") == []
