"""The hybrid's whole cross-validation on the synthetic corpus: `jaxsz train`, and a PyTorch loop.

Both read one signal cache, and run the same folds, stages, updates and validations. Our time also
holds compiling, checkpoints, intervals and the report. The peer runs two folds before us and
three after, so that a drift in the machine's speed reaches both.
"""

import copy
import tempfile
import time
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from sklearn.metrics import f1_score
from timing import row
from torch.nn.functional import cross_entropy
from twins.hybrid import CNN, ConvLSTM, Network

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.data.windows import Rows
from jaxsz.training.experiment import train
from jaxsz.training.fits import Fit
from jaxsz.training.inputs import build_index, folds_of, open_data
from jaxsz.training.plan import Plan
from jaxsz.training.stages import build_stages


def measure(_: str, options: Namespace) -> list[dict[str, Any]]:
    """Every stage takes `options.updates` updates in each of five folds."""
    settings = {"train.max_steps": options.updates, "optimizer.learning_rate": 1e-3}
    settings |= {f"stages.{name}.patience": 0 for name in ("cnn", "rnn", "head", "finetune")}
    config = load_config("hybrid:paper", settings, demo=False)
    index = build_index(config, open_data(config), None)
    folds = folds_of(config, index)
    stages = build_stages(config, network_spec(config, len(index.classes)), index, folds)
    plans = {stage.name: stage.plan for stage in stages}
    fits = [Fit.of(index, fold, config, None) for fold in folds]

    torch.manual_seed(0)
    began = time.perf_counter()
    scores = [torch_fold(fit, plans) for fit in fits[:2]]
    with tempfile.TemporaryDirectory() as folder:
        our_start = time.perf_counter()
        results = train(config, folder)
        ours_s = time.perf_counter() - our_start
    scores += [torch_fold(fit, plans) for fit in fits[2:]]
    peer_s = time.perf_counter() - began - ours_s
    f1 = {"ours_f1": results["metrics"]["weighted_f1"]["value"], "peer_f1": float(np.mean(scores))}
    return [row("torch", np.array([ours_s]), np.array([peer_s])) | f1]


def torch_fold(fit: Fit, plans: dict[str, Plan]) -> float:
    """The four stages of one fold, and its weighted F1."""
    leads, classes = len(fit.index.signals.leads), len(fit.index.classes)
    cnn, convlstm = CNN(leads), ConvLSTM(leads)
    train_stage(Network([cnn], classes), fit, plans["cnn"])
    train_stage(Network([convlstm], classes), fit, plans["rnn"])
    network = Network([cnn, convlstm], classes)
    train_stage(network, fit, plans["head"], freeze=True)
    train_stage(network, fit, plans["finetune"])
    predicted = logits_of(network, fit, fit.fold.test).argmax(1)
    return f1_score(fit.index.label[fit.fold.test], predicted, average="weighted")


def train_stage(network: Network, fit: Fit, plan: Plan, freeze: bool = False) -> None:
    """Leaves the network with the weights that had the least validation loss."""
    network.extractors.requires_grad_(not freeze)
    trainable = [each for each in network.parameters() if each.requires_grad]
    adam = torch.optim.Adam(trainable, fit.config.optimizer.learning_rate, fused=True)
    labels, weights = torch.tensor(fit.index.label).long(), torch.tensor(fit.class_weights)
    sampler, least, best = fit.sampler("torch"), np.inf, {}
    for step in range(plan.steps):
        network.train().extractors.train(not freeze)
        rows, _ = sampler.draw(step)
        logits, _ = network(torch.from_numpy(fit.index.read(rows)))
        losses = cross_entropy(logits, labels[rows], reduction="none")
        adam.zero_grad()
        (losses * weights[labels[rows]]).mean().backward()
        adam.step()
        if plan.validates_at(step + 1):
            rows = fit.stopping_rows
            if (loss := cross_entropy(logits_of(network, fit, rows), labels[rows])) < least:
                least, best = loss, copy.deepcopy(network.state_dict())
    network.load_state_dict(best)


@torch.inference_mode()
def logits_of(network: Network, fit: Fit, rows: Rows) -> torch.Tensor:
    network.eval()
    size = fit.config.train.batch_size
    batches = (fit.index.read(rows[first : first + size]) for first in range(0, len(rows), size))
    return torch.cat([network(torch.from_numpy(windows))[0] for windows in batches])
