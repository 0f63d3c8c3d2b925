"""What `compare.py` times. Each case first checks that both sides compute the same thing."""

import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import onnxruntime
import torch
from timing import Call, in_turns, race, row
from twins import densenet, detectors, hybrid, scipy_features

from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.features.fft import fft_correlations
from jaxsz.features.saliency import saliency_maps
from jaxsz.features.stft import log_stft
from jaxsz.inference.flops import count_flops
from jaxsz.inference.predictor import NetworkPredictor
from jaxsz.models.architecture import Architecture
from jaxsz.models.registry import registered
from jaxsz.training.step import Program

Rows = list[dict[str, Any]]

_BANDS = {"features.name": "bands"}
_ONE_MEMBER = {"model.size": "densenet121", "model.sampling": False, "train.batch_size": 8}
_TWINS: dict[str, tuple[str, dict[str, Any], Callable[[], Any]]] = {
    "cnn2d_lstm": ("detector:cnn2d_lstm", {}, detectors.cnn2d_lstm),
    "cnn2d_lstm_bands": ("detector:cnn2d_lstm", _BANDS, detectors.cnn2d_lstm_bands),
    "resnet_lstm": ("detector:resnet_lstm", {}, detectors.resnet_lstm),
    "hybrid": ("hybrid", {}, partial(hybrid.hybrid, leads=19, classes=8)),
    "densenet121": ("seizurenet", _ONE_MEMBER, partial(densenet.DenseNet121, 48, 224, classes=7)),
}
_FEATURES = {
    "stft": (19, log_stft, scipy_features.log_stft),
    "saliency": (
        20,
        partial(saliency_maps, rate_hz=250, f_max_hz=48),
        partial(scipy_features.saliency_maps, bins=48),
    ),
    "fft_correlation": (
        20,
        partial(fft_correlations, rate_hz=250, f_max_hz=48),
        partial(scipy_features.fft_correlations, bins=48),
    ),
}
# One window through Lee et al.'s own code, on one core of an AMD EPYC (Zen 4).
_AUTHORS_MS = {
    "cnn2d_lstm": 9.9, "cnn2d_blstm": 12, "resnet_lstm": 28, "resnet_dilation_lstm": 33,
    "mobilenet_lstm": 8.2, "cnn1d_lstm": 2.5, "cnn1d_blstm": 3.4, "resnet18": 133,
    "mobilenetv3": 77, "alexnet": 45, "chrononet": 8.6, "tdnn_lstm": 166,
    "feature_transformer": 12, "guided_transformer": 12,
    # Not measured. The paper's 0.356 s, against its 0.079 s for the first.
    "densenet": 9.9 * 0.356 / 0.079,
}  # fmt: skip


class Pair:
    """One of our networks with random weights, and its PyTorch twin with the same."""

    def __init__(self, name: str) -> None:
        source, settings, build = _TWINS[name]
        self.config = load_config(source, settings, demo=False)
        self.architecture = _architecture(self.config)
        self.weights = untrained_weights(self.architecture)
        self.predictor = NetworkPredictor(self.architecture, [self.weights])
        self.twin = build().eval()
        self.twin.load(self.weights)
        self.check(twin_stream(self.twin))

    def check(self, peer: Callable[[np.ndarray], np.ndarray]) -> None:
        """Holds a fresh peer to our probabilities for consecutive windows."""
        windows, ours = noise(4, 1, *self.architecture.input_shape), our_stream(self.predictor)
        windows[1] = windows[1].cumsum(-1) / 30
        windows[2] *= np.geomspace(0.01, 3, windows.shape[2])[:, None]
        expected = np.log([ours(window) for window in windows])
        if np.ptp(expected, axis=0).max() < 1e-2:
            raise AssertionError("The output hardly depends on the input, so it shows nothing.")
        np.testing.assert_allclose(np.log([peer(x) for x in windows]), expected, atol=1e-4)


def noise(*shape: int) -> np.ndarray:
    return 30 * np.random.default_rng(0).standard_normal(shape, np.float32)


def _architecture(config: Any) -> Architecture:
    return Architecture(network_spec(config, registered(config.model.name).classes))


def our_stream(predictor: NetworkPredictor) -> Callable[[np.ndarray], np.ndarray]:
    """Like the other streams: NumPy window to NumPy probabilities, keeping the state."""
    state, restart = predictor.initial_state(), np.zeros(1, bool)

    def step(window: np.ndarray) -> np.ndarray:
        nonlocal state
        output, state = predictor(window, restart, state)
        return output

    return step


def twin_stream(twin: torch.nn.Module) -> Callable[[np.ndarray], np.ndarray]:
    state = None

    @torch.inference_mode()
    def step(window: np.ndarray) -> np.ndarray:
        nonlocal state
        logits, state = twin(torch.from_numpy(window), state)
        return logits.softmax(-1).numpy()

    return step


def onnx_stream(twin: torch.nn.Module, example: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A detector's twin in ONNX Runtime, with all its graph optimisations."""
    file, zeros = io.BytesIO(), torch.zeros(2, 1, 256)
    names = ["window", "hidden", "cell"]
    with warnings.catch_warnings(action="ignore"):
        inputs = torch.from_numpy(example), (zeros, zeros.clone())
        torch.onnx.export(twin, inputs, file, input_names=names, dynamo=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(file.getvalue(), options, ["CPUExecutionProvider"])
    state = [zeros.numpy()] * 2

    def step(window: np.ndarray) -> np.ndarray:
        logits, *state[:] = session.run(None, dict(zip(names, [window, *state], strict=True)))
        return np.exp(logits) / np.exp(logits).sum()

    return step


def latency(name: str, seconds: float) -> Rows:
    """One window."""
    pair = Pair(name)
    window = noise(1, *pair.architecture.input_shape)
    peers = {"torch": twin_stream(pair.twin)}
    if name == "cnn2d_lstm":
        peers["onnxruntime"] = onnx_stream(pair.twin, window)
        pair.check(peers["onnxruntime"])
    calls = {peer: partial(step, window) for peer, step in peers.items()}
    ours = partial(our_stream(pair.predictor), window)
    return race(ours, calls, seconds, pair.predictor.flops(window.shape))


def authors(_: str, seconds: float) -> Rows:
    """One window of each detector, against their time. Our twin of the first sets its scale."""
    twin, rows = partial(twin_stream(detectors.cnn2d_lstm().eval()), noise(1, 20, 800)), []
    for name, their_ms in _AUTHORS_MS.items():
        architecture = _architecture(load_config(f"detector:{name}", demo=False))
        predictor = NetworkPredictor(architecture, [untrained_weights(architecture)])
        ours = partial(our_stream(predictor), noise(1, *architecture.input_shape))
        times_s = in_turns({"ours": ours, "twin": twin}, seconds / 4)
        theirs_s = times_s["twin"] * their_ms / _AUTHORS_MS["cnn2d_lstm"]
        rows.append({"case": f"authors/{name}"} | row("scaled", times_s["ours"], theirs_s))
    return rows


def train(name: str, seconds: float) -> Rows:
    """One update from raw windows on the host: features, gradient, clipping and Adam."""
    pair = Pair(name)
    size, settings = pair.config.train.batch_size, pair.config.optimizer
    windows = noise(size, *pair.architecture.input_shape)
    labels = np.arange(size, dtype=np.int32) % pair.architecture.spec.classes
    ours, flops = our_update(pair, windows, labels)
    twin, state = pair.twin.train(), None
    adam = torch.optim.Adam(
        twin.parameters(), settings.learning_rate, weight_decay=settings.l2, fused=True
    )

    def theirs() -> None:
        nonlocal state
        adam.zero_grad()
        logits, state = twin(torch.from_numpy(windows), state)
        torch.nn.functional.cross_entropy(logits, torch.from_numpy(labels).long()).backward()
        if settings.clip_norm:
            torch.nn.utils.clip_grad_norm_(twin.parameters(), settings.clip_norm)
        adam.step()

    return race(ours, {"torch": theirs}, seconds, flops)


def our_update(pair: Pair, windows: np.ndarray, labels: np.ndarray) -> tuple[Call, int]:
    """The trainer's own update for one fold, and its operations."""
    program = Program(pair.architecture, pair.config)
    outline = program.update_outline(folds=1)
    state, batch, controls = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), outline)
    state = state._replace(weights={name: x[None] for name, x in pair.weights.items()})
    state = program.state_to_devices(state)
    ones = np.ones_like(batch.loss_weights)
    batch = batch._replace(inputs=windows[None], labels=labels[None], loss_weights=ones)
    settings: Mapping[str, float] = pair.config.optimizer
    numbers = {name: np.float32([settings[name]]) for name in ("learning_rate", "clip_norm", "l2")}
    controls = controls._replace(**numbers)

    def update() -> None:
        nonlocal state, controls
        controls = controls._replace(step=controls.step + 1)
        state, _ = jax.block_until_ready(program.update(state, batch, controls))

    return update, count_flops(program.update, *outline)


def features(name: str, seconds: float) -> Rows:
    """1,024 windows of 1 s, from NumPy to NumPy."""
    leads, ours, theirs = _FEATURES[name]
    windows = noise(1024, leads, 250)
    np.testing.assert_allclose(ours(windows), theirs(windows), rtol=2e-3, atol=2e-3)
    return race(lambda: np.asarray(ours(windows)), {"scipy": partial(theirs, windows)}, seconds)
