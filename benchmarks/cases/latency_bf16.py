"""The same as `latency`, with both sides' products in bfloat16."""

from functools import partial

from cases import latency

measure = partial(latency.measure, precision="bfloat16")
