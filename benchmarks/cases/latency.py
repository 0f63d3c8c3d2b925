"""One window, from NumPy to NumPy, with the state that the window before it left."""

from argparse import Namespace
from functools import partial

from runtimes import in_runtime, in_torch
from timing import Rows, race

from cases.subject import Subject
from cases.untrained import in_jaxsz
from jaxsz.deployment.monitor import noise_uv
from jaxsz.inference.batching import Layout


def measure(name: str, options: Namespace, precision: str = "float32") -> Rows:
    """A row for each peer, with both sides' worst error in a log-probability.

    The errors are measured against our output in float32.
    """
    subject = Subject(name)
    model = subject.model if precision == "float32" else subject.load(precision)
    window, ours = noise_uv(1, *subject.architecture.input_shape), in_jaxsz(model)
    peers = {
        peer: in_torch(subject.twin)
        if peer == "torch"
        else in_runtime(peer, subject.twin, window, precision)
        for peer in options.peers
    }
    our_error = subject.check(ours, precision)
    errors = {peer: subject.check(step, precision) for peer, step in peers.items()}
    calls = {peer: partial(step, window) for peer, step in peers.items()}
    rows = race(partial(ours, window), calls, options.seconds, model.folds.flops(Layout(1, 1)))
    return [row | {"ours_error": our_error, "peer_error": errors[row["peer"]]} for row in rows]
