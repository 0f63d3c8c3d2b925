"""One window of each detector, against the time of Lee et al.'s own code.

Those times were taken on another machine. Our twin of the first detector sets their scale.
"""

from argparse import Namespace
from functools import partial

from runtimes import in_torch
from timing import Rows, in_turns, row
from twins import detectors

from cases.untrained import Untrained, in_jaxsz
from jaxsz.deployment.monitor import noise_uv

# One window through Lee et al.'s own code, on one core of an AMD EPYC (Zen 4).
_AUTHORS_MS = {
    "cnn2d_lstm": 9.9, "cnn2d_blstm": 12, "resnet_lstm": 28, "resnet_dilation_lstm": 33,
    "mobilenet_lstm": 8.2, "cnn1d_lstm": 2.5, "cnn1d_blstm": 3.4, "resnet18": 133,
    "mobilenetv3": 77, "alexnet": 45, "chrononet": 8.6, "tdnn_lstm": 166,
    "feature_transformer": 12, "guided_transformer": 12,
    # Not measured. The paper's 0.356 s, against its 0.079 s for the first.
    "densenet": 9.9 * 0.356 / 0.079,
}  # fmt: skip


def measure(_: str, options: Namespace) -> Rows:
    twin, rows = partial(in_torch(detectors.cnn2d_lstm().eval()), noise_uv(1, 20, 800)), []
    for name, their_ms in _AUTHORS_MS.items():
        network = Untrained(f"detector:{name}")
        ours = partial(in_jaxsz(network.load()), noise_uv(1, *network.architecture.input_shape))
        times_s = in_turns({"ours": ours, "twin": twin}, options.seconds / 4)
        theirs_s = times_s["twin"] * their_ms / _AUTHORS_MS["cnn2d_lstm"]
        rows.append({"case": f"authors/{name}"} | row("scaled", times_s["ours"], theirs_s))
    return rows
