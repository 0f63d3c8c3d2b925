"""One update from raw windows in memory: features, gradient, clipping and Adam."""

import copy
import itertools
from argparse import Namespace

import jax
import numpy as np
import torch
from runtimes import in_torch
from timing import Call, Rows, race

from cases.subject import Subject
from jaxsz.deployment.monitor import noise_uv
from jaxsz.inference.flops import count_flops
from jaxsz.training.step import Program

_FORMS = ("torch", "torch_channels_last", "torch_compile", "torch_channels_last_compile")


def measure(name: str, options: Namespace) -> Rows:
    """A row for each form of PyTorch. That of the fastest is repeated as `torch_best`."""
    subject = Subject(name)
    size = subject.config.train.batch_size
    windows = noise_uv(size, *subject.architecture.input_shape)
    labels = np.arange(size, dtype=np.int32) % subject.architecture.spec.classes
    ours, flops = our_update(subject, windows, labels)
    forms = [form for form in _FORMS if {form, "torch_best"} & set(options.peers)]
    peers = {form: their_update(subject, windows, labels, form) for form in forms}
    rows = race(ours, peers, options.seconds, flops)
    if "torch_best" in options.peers:
        best = min(rows, key=lambda row: row["ratio"])
        rows.append(best | {"peer": "torch_best", "peer_form": best["peer"]})
    return rows


def their_update(subject: Subject, windows: np.ndarray, labels: np.ndarray, form: str) -> Call:
    """One update of the PyTorch twin, with fused Adam."""
    twin, settings, state = copy.deepcopy(subject.twin), subject.config.optimizer, None
    if "channels_last" in form:
        twin = twin.to(memory_format=torch.channels_last)
    if "compile" in form:
        twin = torch.compile(twin, dynamic=False)
    subject.check(in_torch(twin))
    adam = torch.optim.Adam(
        twin.train().parameters(), settings.learning_rate, weight_decay=settings.l2, fused=True
    )

    def update() -> None:
        nonlocal state
        adam.zero_grad()
        logits, state = twin(torch.from_numpy(windows), state)
        torch.nn.functional.cross_entropy(logits, torch.from_numpy(labels).long()).backward()
        if settings.clip_norm:
            torch.nn.utils.clip_grad_norm_(twin.parameters(), settings.clip_norm)
        adam.step()

    return update


def our_update(subject: Subject, windows: np.ndarray, labels: np.ndarray) -> tuple[Call, int]:
    """The trainer's own update for one fold, and its operations."""
    program, settings = Program(subject.architecture, subject.config), subject.config.optimizer
    outline = program.outline(folds=1)
    state, chunk, controls, _ = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), outline)
    state = state._replace(weights={name: x[None] for name, x in subject.weights.items()})
    state = program.state_to_devices(state)
    batches = chunk.batches
    batches.inputs[:], batches.labels[:], batches.loss_weights[:] = windows.mT, labels, 1
    chunk.learning_rate[:] = settings.learning_rate
    controls.clip_norm[:], controls.l2[:] = settings.clip_norm, settings.l2
    chunk, controls = jax.tree.map(
        lambda x, like: jax.device_put(x, like.sharding), (chunk, controls), outline[1:3]
    )
    steps = itertools.count(1)

    def update() -> None:
        nonlocal state
        span = np.array([0, 1, next(steps), 2**30], np.int32)  # One update, which keeps its carry.
        state, _ = jax.block_until_ready(program.updates(state, chunk, controls, span))

    return update, count_flops(program.updates, *outline)
