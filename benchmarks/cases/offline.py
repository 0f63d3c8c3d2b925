"""An hour of signal in memory, to the probabilities of all its windows.

Our side is the whole of `Model.predict`, with its checks of the signal and its own choice of batch.
The peer only cuts and scores windows, in whichever of several arrangements is fastest.
"""

from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from runtimes import RUNTIMES, to_onnx
from timing import Rows, in_turns, race
from torch import Tensor, nn

from cases.subject import TOLERANCES, Subject
from jaxsz.deployment.monitor import noise_uv

_DURATION_S = 3600
_BATCHES = (1, 2, 4, 8, 16, 32, 64)
_TRIAL_WINDOWS = 128
_Encoder = Callable[[np.ndarray], np.ndarray]


def measure(name: str, options: Namespace) -> Rows:
    subject = Subject(name)
    model, grid = subject.model, subject.model.card.windowing
    signal = noise_uv(len(model.leads), round(_DURATION_S * grid.rate_hz))
    signal *= 1 + 0.8 * np.sin(np.arange(signal.shape[1], dtype=np.float32) / 999)
    windows = np.lib.stride_tricks.sliding_window_view(signal, grid.length, 1)[:, :: grid.shift]
    windows = windows.swapaxes(0, 1)

    def ours() -> np.ndarray:
        return model.predict(signal, channels=model.leads, rate_hz=grid.rate_hz).probabilities

    expected, peers, choices = np.log(ours()), {}, {}
    for peer in options.peers:
        choices[peer], encode = _fastest_encoder(peer, subject.twin, windows[:_TRIAL_WINDOWS])
        peers[peer] = _scorer(peer, subject.twin, encode, windows, model.card.reset_windows)
        np.testing.assert_allclose(np.log(peers[peer]()), expected, atol=TOLERANCES["float32"])
    return [row | choices[row["peer"]] for row in race(ours, peers, options.seconds)]


def _fastest_encoder(runtime: str, twin: nn.Module, trial: np.ndarray) -> tuple[dict, _Encoder]:
    """The fastest batch size, with the cores either sharing a batch or each taking their own."""
    cores, encoders = torch.get_num_threads(), {}
    for batch in _BATCHES:
        graph = to_onnx(_Summary(twin).eval(), trial[:batch].copy())
        for workers in {1, cores}:
            runs = [RUNTIMES[runtime](graph, cores // workers, "float32") for _ in range(workers)]
            encoders[batch, workers] = partial(_encode, runs, batch)
    times_s = in_turns({key: partial(each, trial) for key, each in encoders.items()}, 0, rounds=2)
    batch, workers = best = min(times_s, key=lambda key: times_s[key].min())
    return {"peer_batch": batch, "peer_workers": workers}, encoders[best]


def _encode(runs: list, batch: int, windows: np.ndarray) -> np.ndarray:
    def work(run: Callable, part: np.ndarray) -> np.ndarray:
        inputs, outputs = np.zeros((batch, *part.shape[1:]), np.float32), []
        for first in range(0, len(part), batch):
            inputs[: len(part) - first] = part[first : first + batch]
            outputs.append(run([inputs])[0].copy())
        return np.concatenate(outputs)[: len(part)]

    with ThreadPoolExecutor(len(runs)) as threads:
        return np.concatenate(list(threads.map(work, runs, np.array_split(windows, len(runs)))))


def _scorer(
    runtime: str, twin: nn.Module, encode: _Encoder, windows: np.ndarray, period: int
) -> Callable[[], np.ndarray]:
    """Scores all windows. The LSTM restarts every `period` windows, so periods form its batch."""
    encoded = np.zeros((-(-len(windows) // period), period, twin.lstm.input_size), np.float32)
    graph = to_onnx(_Tail(twin).eval(), encoded)
    tail = RUNTIMES[runtime](graph, torch.get_num_threads(), "float32")

    def score() -> np.ndarray:
        encoded.reshape(-1, encoded.shape[-1])[: len(windows)] = encode(windows)
        return tail([encoded])[0][: len(windows)]

    return score


class _Summary(nn.Module):
    def __init__(self, twin: nn.Module) -> None:
        super().__init__()
        self.encoder = twin.encoder

    def forward(self, windows: Tensor) -> Tensor:
        return self.encoder(windows).mean((2, 3))


class _Tail(nn.Module):
    def __init__(self, twin: nn.Module) -> None:
        super().__init__()
        self.lstm, self.output = twin.lstm, twin.output

    def forward(self, periods: Tensor) -> Tensor:
        outputs, _ = self.lstm(periods.transpose(0, 1))
        return self.output(outputs.transpose(0, 1).flatten(0, 1)).softmax(-1)
