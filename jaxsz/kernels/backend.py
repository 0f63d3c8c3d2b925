"""Every choice of the trainer and the scorer that differs between CPUs, GPUs and TPUs.

The forms of single operations differ too. `hardware.py` chooses those.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsz.kernels import hardware

Options = dict[str, Any]
"""XLA's options for one program. In `XLA_FLAGS`, one that XLA does not know aborts the process."""

_ASSUMED_MEMORY_BYTES = 2**33


class Work(NamedTuple):
    """What a network's forward pass takes for one window."""

    flops: float
    largest_bytes: float
    """The size of its largest array."""
    all_bytes: float
    """The size of all its arrays, which bounds what an update keeps for the gradient."""
    input_bytes: int

    def times(self, folds: int) -> "Work":
        """The work of a stack of folds that read the same window."""
        return Work(
            folds * self.flops, folds * self.largest_bytes, folds * self.all_bytes, self.input_bytes
        )


Measure = Callable[[], Work]
"""Finding a network's work means tracing it, so it is left until a choice depends on it."""


def memory_bytes(device: jax.Device) -> float:
    """The memory that JAX may use on a device. Infinite if it states none, as a CPU does."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


class Backend:
    """An accelerator, which is fast once it is given much work in few calls."""

    loops_updates = True
    """Whether a light network should run many updates in one call."""
    cuts_windows = True
    """Whether overlapping windows are cut from a signal on the device, so that less is sent."""
    most_stacked_in_scoring = 1
    """Up to so many folds of a saved model are scored in one call. More take turns."""

    # Some milliseconds of work, which is long beside the time to launch a call.
    _FLOPS_IN_CALL = 2**37
    _FEWEST_WINDOWS = 32
    _INPUT_BYTES = 2**24
    _ARRAYS_IN_MEMORY = 16
    _SCAN_STEPS = 4
    # An update with more work than this fills the device alone, so stacking would gain nothing.
    _FLOPS_IN_STACK = 2**40
    _SHARE_OF_MEMORY = 0.5
    # A host computes so much in the half millisecond that a call to an accelerator takes.
    _FLOPS_OF_A_CALL = 25e6

    @staticmethod
    def current() -> "Backend":
        """The back end that code is being traced for, which `hardware.targeting` can override."""
        return {"cpu": Cpu, "cuda": Cuda}.get(hardware.platform(), Backend)()

    def options(self, repeatable: bool = False) -> Options:
        """The options of every program. A `repeatable` one gives the same bits in every run."""
        return {}

    def options_for_parts(self, precision: str) -> Options:
        """The options of a program that encodes its batch in parts."""
        return self.options()

    def host_is_sooner(self, work: Work) -> bool:
        """Whether the host's CPU scores a network sooner than this back end is even called."""
        return work.flops < self._FLOPS_OF_A_CALL

    def folds_at_once(self, measure: Measure, batch_size: int, weights: int, memory: float) -> int:
        """How many folds or trials to stack in training: as many as fit and pay.

        `weights` and `memory` are in bytes.
        """
        # An update has three times the forward pass's products. The weights are held five times:
        # themselves, the best so far, their gradients and Adam's two moments.
        work = measure()
        paying = self._FLOPS_IN_STACK / max(1, 3 * batch_size * work.flops)
        room = self._SHARE_OF_MEMORY * (memory if memory < math.inf else _ASSUMED_MEMORY_BYTES)
        return max(1, int(min(paying, room / (batch_size * work.all_bytes + 5 * weights))))

    def validated_at_once(self, part: int, batch_size: int, is_light: bool) -> int:
        """The windows of each fold that a device scores in a call, if it trains on `part`.

        Scoring needs no gradients, so it has memory for four times the windows of an update.
        """
        whole = batch_size + -batch_size % self._SCAN_STEPS
        return max(4 * part, whole) if is_light else 4 * part

    def sequences_in(self, windows: int) -> int:
        """How many periods of a recurrent network share so many windows of a device's call."""
        return windows // self._SCAN_STEPS  # A long scan would idle the device.

    def scored_at_once(self, measure: Measure, memory: float, usual: int) -> int:
        """The windows that one device gets in a call of a saved model. A CPU gets the `usual`.

        It is a power of two: enough to keep the device busy, within bounds on the input's bytes
        and on the share of the memory that the network's largest array takes.
        """
        work = measure()
        busy = max(self._FEWEST_WINDOWS, self._FLOPS_IN_CALL / max(1, work.flops))
        memory = memory if memory < math.inf else _ASSUMED_MEMORY_BYTES
        fitting = memory / self._ARRAYS_IN_MEMORY / work.largest_bytes
        return 2 ** int(math.log2(max(1, min(busy, fitting, self._INPUT_BYTES / work.input_bytes))))

    def encoded_at_once(self, measure: Measure) -> int:
        """The windows in each part of a recurrent network's batch. 0: it is encoded whole."""
        return 0


class Cuda(Backend):
    """An NVIDIA GPU."""

    most_stacked_in_scoring = 10

    def options(self, repeatable: bool = False) -> Options:
        """CUDA graphs cover loops and convolutions too, and cuBLAS takes all matrix products.

        Triton's products abort the process on some shapes, and tuning them slows compilation.
        Collectives stay outside the graphs, in which they can hang.
        """
        graphed = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,DYNAMIC_SLICE_FUSION"
        return {
            "xla_gpu_enable_command_buffer": f"{graphed},WHILE,CONVOLUTION",
            "xla_gpu_command_buffer_unroll_loops": True,
            "xla_gpu_enable_triton_gemm": False,
            **({"xla_gpu_deterministic_ops": True} if repeatable else {}),
        }


class Cpu(Backend):
    """A CPU, which is fastest while its work stays in the cache. Its programs always repeat."""

    loops_updates = False  # XLA:CPU's convolutions are some 30 times slower in a loop.
    cuts_windows = False

    _LIGHT_FLOPS = 2**28
    _CACHED_BYTES = 2**23

    def options_for_parts(self, precision: str) -> Options:
        """Before JAX 0.12, YNNPACK leaves a stack of narrow products to one core.

        Eigen then takes the products, except in bfloat16, which it lacks.
        """
        if precision == "bfloat16" or jax.__version_info__ >= (0, 12):
            return {}
        kept = "LIBRARY_FUSION_TYPE_REDUCE,LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"
        return {"xla_cpu_experimental_ynn_fusion_type": kept}

    def folds_at_once(self, measure: Measure, batch_size: int, weights: int, memory: float) -> int:
        return 1

    def validated_at_once(self, part: int, batch_size: int, is_light: bool) -> int:
        return min(4 * part, batch_size)

    def sequences_in(self, windows: int) -> int:
        return 1

    def scored_at_once(self, measure: Measure, memory: float, usual: int) -> int:
        return usual

    def encoded_at_once(self, measure: Measure) -> int:
        """A light network's LSTM needs more windows than its encoder can keep in the cache."""
        work = measure()
        is_light = work.flops < self._LIGHT_FLOPS
        return max(1, int(self._CACHED_BYTES // work.largest_bytes)) if is_light else 0
