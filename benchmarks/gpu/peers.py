"""The PyTorch sides. Each is in one layout, and is eager, compiled, in a CUDA graph, or both."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from cases.untrained import Untrained
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode
from twins.building import twin_of
from twins.densenet import SaliencyImage

from gpu import work
from gpu.sides import Figures, Ready, rehearsing, repeated
from jaxsz.configuration.specs import reset_period, windowing_of

_Step = Callable[[], Tensor]
"""Reads and writes only tensors that stay in place on the device, so a CUDA graph can hold it."""

_DEVICE = "cpu" if rehearsing() else "cuda"
_SCORED_AT_ONCE = 16 if rehearsing() else 256
_wait = getattr(torch, _DEVICE).synchronize
torch.backends.cudnn.benchmark = True


def update(name: str, precision: str, layout: str) -> Ready:
    """Features, gradient, clipping and fused Adam, on a batch that is on the device."""
    subject = work.network(name)
    twin, settings = _twin(subject, layout), subject.config.optimizer
    with torch.no_grad():
        outputs = twin(_on_device(work.windows(subject, 3)))[0].log_softmax(-1).cpu().numpy()
        batch = _on_device(work.windows(subject, subject.config.train.batch_size))
        logits, state = twin(batch)
    labels = torch.randint(logits.shape[-1], logits.shape[:-1], device=_DEVICE).flatten()
    _allow_tf32(precision != "float32")
    for module in twin.train().modules():
        if isinstance(module, SaliencyImage):  # Features stay in float32 on our side too.
            module.forward = torch.autocast(_DEVICE, enabled=False)(module.forward)
    rates = {"lr": settings.learning_rate, "weight_decay": settings.l2}
    adam = torch.optim.Adam(twin.parameters(), **rates, fused=True, capturable=not rehearsing())

    def step(network: nn.Module) -> Tensor:
        adam.zero_grad()
        with torch.autocast(_DEVICE, torch.bfloat16, precision == "bfloat16", cache_enabled=False):
            logits, carried = network(batch, state)
            loss = functional.cross_entropy(logits.flatten(0, -2), labels)
        loss.backward()
        if settings.clip_norm:
            nn.utils.clip_grad_norm_(twin.parameters(), settings.clip_norm)
        adam.step()
        _carry_over(state, carried)
        return loss.detach()

    # The weights and Adam's two moments are each read and written.
    return _ready(twin, layout, step, outputs, 6 * _bytes(twin) + batch.nbytes)


def window(name: str, layout: str) -> Ready:
    """One window from NumPy to NumPy, with the state that the window before it left."""
    torch.set_grad_enabled(False)
    subject = work.network(name)
    twin, windows = _twin(subject, layout), work.windows(subject, 3)[:, None]
    held = _on_device(windows[0])
    state = [torch.zeros_like(x) for x in twin(held)[1] or ()]

    def step(network: nn.Module) -> Tensor:
        logits, carried = network(held, tuple(state) or None)
        _carry_over(state, carried)
        return logits.softmax(-1)

    outputs = np.log([_from_host(held, x, partial(step, twin)) for x in windows])[:, 0]
    around = partial(_from_host, held, windows[0])
    return _ready(twin, layout, step, outputs, _bytes(twin) + held.nbytes, around)


def hour(name: str, layout: str) -> Ready:
    """An hour from NumPy to NumPy. It is copied whole, and cut into windows on the device."""
    torch.set_grad_enabled(False)
    subject = work.network(name)
    twin, signal = _twin(subject, layout), work.hour(subject)
    grid, period = windowing_of(subject.config, subject.architecture), reset_period(subject.config)
    held = _on_device(signal)

    def step(encoder: nn.Module) -> Tensor:
        windows = held.unfold(1, grid.length, grid.shift).transpose(0, 1)
        encoded = torch.cat([encoder(x).mean((2, 3)) for x in windows.split(_SCORED_AT_ONCE)])
        # The LSTM restarts every `period` windows, so the periods form its batch.
        periods = functional.pad(encoded, (0, 0, 0, -len(encoded) % period))
        outputs, _ = twin.lstm(periods.unflatten(0, (-1, period)).transpose(0, 1))
        return twin.output(outputs.transpose(0, 1).flatten(0, 1)[: len(encoded)]).softmax(-1)

    around = partial(_from_host, held, signal)
    outputs = np.log(around(partial(step, twin.encoder)))
    return _ready(twin.encoder, layout, step, outputs, _bytes(twin) + held.nbytes, around)


def dispatch(name: str) -> Ready:
    """The sum of one window from NumPy to NumPy, which is nothing but the call and two copies."""
    x = work.windows(work.network(name), 1)
    held = _on_device(x)
    turn = partial(_turn, held.sum, partial(_from_host, held, x))
    return Ready({"eager": partial(turn, False), "graph": partial(turn, True)})


def ceilings() -> Ready:
    """The seconds for one byte of a large copy, and for one FLOP of a large matrix product."""
    side = 128 if rehearsing() else 8192

    def copy(seconds: float) -> Figures:
        source, target = torch.randn(2, 4 * side**2, device=_DEVICE)
        return {
            "s": repeated(lambda: target.copy_(source), seconds, _wait)["s"] / 2 / source.nbytes
        }

    def product(precision: str, seconds: float) -> Figures:
        _allow_tf32(precision != "float32")
        kind = torch.bfloat16 if precision == "bfloat16" else torch.float32
        a, b = torch.randn(2, side, side, device=_DEVICE, dtype=kind)
        return {"s": repeated(lambda: a @ b, seconds, _wait)["s"] / (2 * side**3)}

    products = {each: partial(product, each) for each in ("float32", "default", "bfloat16")}
    return Ready({"copy": copy, **products})


def _twin(subject: Untrained, layout: str) -> nn.Module:
    """In inference mode, and in true float32 until TF32 is allowed again."""
    _allow_tf32(False)
    twin = twin_of(subject.config, subject.architecture.spec, subject.weights)
    return twin.to(_DEVICE, memory_format=getattr(torch, layout))


def _ready(
    module: nn.Module,
    layout: str,
    step: Callable[[nn.Module], Tensor],
    outputs: np.ndarray,
    least_bytes: int,
    around: Callable[[_Step], object] = lambda step: step(),
) -> Ready:
    """The four forms of `step(module)`. `around` adds what a graph cannot hold."""
    with FlopCounterMode(display=False) as counter:
        step(module)
    _free_memory()
    started = time.perf_counter()
    backend = "eager" if rehearsing() else "inductor"
    compiled = torch.compile(module, dynamic=False, backend=backend)
    step(compiled)
    _wait()
    facts = {"compile_s": time.perf_counter() - started, "least_bytes": least_bytes}
    _free_memory()
    forms = {
        layout + "+compile" * (network is compiled) + "+graph" * in_graph: partial(
            _turn, partial(step, network), around, in_graph
        )
        for network in (module, compiled)
        for in_graph in (False, True)
    }
    return Ready(forms, outputs, facts | {"flops": counter.get_total_flops()})


def _turn(
    step: _Step, around: Callable[[_Step], object], in_graph: bool, seconds: float
) -> Figures:
    """A graph is captured for each turn, so that a side holds little memory while others run."""
    if rehearsing():
        return repeated(partial(around, step), seconds, _wait)
    step()  # cuDNN's autotuning takes much memory.
    torch.cuda.reset_peak_memory_stats()
    step = _captured(step) if in_graph else step
    figures = repeated(partial(around, step), seconds, _wait)
    if not step().isfinite().all():
        raise FloatingPointError("The twin's result is not finite.")
    figures["peak_gb"] = torch.cuda.max_memory_allocated() / 1e9
    del step
    _free_memory()
    return figures


def _captured(step: _Step) -> _Step:
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # Libraries make their workspaces for a stream at first use.
        step()
    with torch.cuda.graph(graph, stream=stream):
        result = step()

    def replay() -> Tensor:
        graph.replay()
        return result

    return replay


def _from_host(held: Tensor, x: np.ndarray, step: _Step) -> np.ndarray:
    held.copy_(torch.from_numpy(x))
    return step().cpu().numpy()


def _carry_over(state: list[Tensor] | None, carried: tuple[Tensor, ...] | None) -> None:
    for old, new in zip(state or (), carried or (), strict=True):
        old.copy_(new)


def _on_device(x: np.ndarray) -> Tensor:
    return torch.tensor(x, device=_DEVICE)


def _bytes(module: nn.Module) -> int:
    return sum(each.nbytes for each in module.parameters())


def _allow_tf32(allowed: bool) -> None:
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = allowed


def _free_memory() -> None:
    torch.cuda.empty_cache()
