import json
from dataclasses import asdict, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jaxsz import latency
from jaxsz.data.grids import stored_grid
from jaxsz.deployment import profiling
from jaxsz.deployment.breakdown import LAUNCH, parts_of
from jaxsz.deployment.layer_scopes import Place, place_of, with_layer_names
from jaxsz.deployment.monitor import Monitor
from jaxsz.deployment.operations import (
    ProfiledCall,
    Span,
    places_in,
    profile_calls,
    time_by_operation,
)
from jaxsz.deployment.pacing import Clock, back_to_back, paced
from jaxsz.deployment.profiling import Conditions, models, profile
from jaxsz.inference.batching import Layout
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.scorer import Scorer
from jaxsz.reports.latency import write_latency_plot
from jaxsz.user_code import name_of


class FakeTime:
    """Time passes only when something says so."""

    def __init__(self, oversleep_s=0.0):
        self.now_s, self.oversleep_s, self.log = 100.0, oversleep_s, []
        self.clock = Clock(lambda: self.now_s, self.sleep)

    def sleep(self, seconds):
        assert seconds > 0
        self.now_s += seconds + self.oversleep_s

    def work(self, name, durations_s):
        durations_s = iter(durations_s)

        def call():
            self.log.append((name, round(self.now_s - 100, 6)))
            self.now_s += next(durations_s)

        return call

    def starts(self, name):
        return [time_s for each, time_s in self.log if each == name]


def test_paced_calls_keep_the_schedule_and_a_slow_one_delays_those_behind_it():
    fake = FakeTime()
    call = fake.work("call", [0.1, 2.5, 0.2, 0.2, 0.2, 0.1])
    times = paced(call, 1, 6, fake.work("cool", [0.05] * 9), fake.clock)
    assert fake.starts("call") == [1.05, 2.05, 4.55, 4.75, 5.05, 6.05]
    np.testing.assert_allclose(times.waiting_ms, [0, 0, 1500, 700, 0, 0], atol=1e-6)
    np.testing.assert_allclose(times.total_ms, [100, 2500, 1700, 900, 200, 100])
    assert [times.missed(ms) for ms in (1000, 800, 150, 3000)] == [2, 3, 4, 0]
    assert fake.starts("cool") == [0, 1.15, 5.25]  # Never when it could make a window late.


def test_waking_late_counts_and_does_not_add_up():
    fake = FakeTime(oversleep_s=0.003)
    times = paced(fake.work("call", [0.01] * 99), 0.1, 3, lambda: None, fake.clock)
    np.testing.assert_allclose(times.total_ms, [13] * 30)


def test_a_period_longer_than_the_measurement_gets_one_call_without_waiting_for_it():
    fake = FakeTime()
    assert len(paced(fake.work("call", [0.5]), 60, 20, lambda: None, fake.clock).total_ms) == 1
    assert fake.starts("call") == [1]


@pytest.mark.parametrize(("fewest", "seconds", "calls"), [(3, 0, 3), (3, 2, 8)])
def test_calls_back_to_back_fill_the_time(fewest, seconds, calls):
    fake = FakeTime()
    times = back_to_back(fake.work("call", [0.25] * 99), fewest, seconds, fake.clock)
    assert times.total_ms.tolist() == [250] * calls


class FakeModel:
    def __init__(self, card, work=lambda: None):
        self.grid, self.work, self.inputs = card.windowing, work, []

    def scorer(self, layout, alone=True):
        return Scorer(self.program, [None], layout)

    def program(self, _, windows, restart, carry):
        self.work()
        self.inputs.append(windows[0])
        return np.full((*restart.shape, *self.grid.label_shape, 2), 0.5, np.float32), None


class Lopsided(nnx.Module):
    """All its layers have the same weights, and `slow` runs 200 times."""

    def __init__(self, spec, rngs):
        self.quick, self.slow, self.after = (nnx.Linear(200, 200, rngs=rngs) for _ in range(3))

    def __call__(self, windows):
        with jax.named_scope("features"):
            x = jnp.abs(jnp.fft.fft(windows[..., :200]))
        x = jax.lax.fori_loop(0, 200, lambda _, x: jnp.tanh(self.slow(x)), jnp.tanh(self.quick(x)))
        with jax.named_scope("ranking"):
            return jnp.sort(self.after(x).reshape(len(x), -1))[:, :2]


@pytest.fixture(scope="module")
def model():
    settings = {"model.name": name_of(Lopsided), "task": "detection", "data.montage": "CZ-PZ,C3-P3"}
    settings |= {"data.rate_hz": "200", "data.window_s": "4", "data.shift_s": "1"}
    return next(models("custom", settings, None, None, "float32"))


def test_a_paced_row_counts_missed_deadlines_and_its_stages_add_up(model):
    fake, card = FakeTime(oversleep_s=0.001), model.card
    # The first call compiles, and three warm up.
    slow = FakeModel(card, fake.work("call", [9, 0, 0, 0, 0.2, 1.5, 0.2, 0.2, 0.2]))
    conditions = Conditions(input_rate_hz=256, alarm_rule=True, paced=True, clock=fake.clock)
    row = profile(replace(model, folds=slow), seconds=5, conditions=conditions)
    np.testing.assert_allclose(row["times_ms"], [201, 1501, 701, 201, 201])
    assert (row["calls"], row["deadline_ms"], row["missed_deadlines"]) == (5, 1000, 1)
    assert (row["real_time_factor"], row["compile_s"]) == pytest.approx((0.2, 8.8))
    stages = {"waiting": 1, "resampling": 0, "windowing": 0, "model": 200, "alarm rule": 0}
    assert {each["name"]: each["ms"] for each in row["stages"]} == pytest.approx(stages, abs=1e-6)

    slow.work = fake.work("call", [0.2] * 4 + [0.6, 0.2] * 10)
    conditions = Conditions(deadline_ms=500, clock=fake.clock)
    row = profile(replace(model, folds=slow), seconds=0, conditions=conditions)
    assert (row["calls"], row["missed_deadlines"]) == (20, 10)


GRIDS = {
    "plain": {},
    "context": {"context": 40, "shift": 50},
    "causal": {"incremental": True},
    "spans": {"length": 50, "shift": 50, "span": 800, "stride": 800},
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("rate_hz", [None, 128, 250.5, 1000])
@pytest.mark.parametrize("batch_size", [1, 3])
def test_each_step_of_a_monitor_is_one_full_call_of_the_model(model, grid, rate_hz, batch_size):
    card = replace(model.card, windowing=stored_grid(asdict(model.card.windowing) | GRIDS[grid]))
    fake = FakeModel(card)
    monitor = Monitor(card, fake.scorer(Layout(1, batch_size)), rate_hz, True, Clock())
    monitor()
    fake.inputs.clear()
    for count in range(1, 12):
        monitor()
        assert len(fake.inputs) == count
    assert np.shape(fake.inputs)[1:] == (batch_size, 2, card.windowing.input_samples)
    assert np.std(fake.inputs, axis=-1).min() > 5  # Zeros would stand for an unusable window.
    assert ("resampling" in monitor.spent_s) == bool(rate_hz)


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("jit(run)/exp", (None, (), "")),
        (
            "jit(run)/vmap(stage=encoder)/layer=a=A/layer=a.0=B/jit(relu)/max",
            ("encoder", ("a", "0"), "B"),
        ),
        ("jit(run)/while/body/closed_call/stage=recurrent_head/add", ("recurrent head", (), "")),
        (
            "stage=encoder/member_1/block_0/cond/branch_1_fun/ab,bc->ac/dot",
            ("encoder", ("member_1", "block_0"), ""),
        ),
        ("stage=encoder/layer=cnn=CNN/cnn/add", ("encoder", ("cnn",), "CNN")),
    ],
)
def test_the_place_of_an_operation_is_read_from_its_name(name, place):
    assert place_of(name) == place


PROGRAM = """
%fused (a: f32[2], b: f32[2]) -> f32[2] {
  %a = f32[2]{0} parameter(0)
  %b = f32[2]{0} parameter(1)
  %bias = f32[2]{0} add(%a, %b), metadata={op_name="stage=encoder/layer=first=Dense/add"}
  ROOT %max = f32[2]{0} maximum(%bias, %b), metadata={op_name="stage=head/layer=next=Gate/max"}
}

ENTRY %main (x: f32[2]) -> f32[2] {
  %x = f32[2]{0} parameter(0), metadata={op_name="arguments[1]"}
  %dot.1 = f32[2]{0} dot(%x, %x), lhs_contracting_dims={0}
  %fusion = f32[2]{0} fusion(%dot.1, /*index=1*/%x), calls=%fused, metadata={op_name="stage=head/max"}
  ROOT %exp = f32[2]{0} exponential(%fusion), metadata={op_name="jit(run)/exp"}
}
"""  # noqa: E501


def test_an_operation_without_a_name_belongs_to_the_layer_that_reads_it():
    places = places_in(PROGRAM, "recurrent head")
    assert places["dot.1"] == ("encoder", ("first",), "Dense")
    assert (places["fusion"].stage, places["exp"].stage) == ("head", "recurrent head")


def test_operations_that_overlap_share_the_time_and_loops_are_not_counted_twice():
    places = {name: Place("encoder", ("block", name), name.upper()) for name in "ab"}
    spans = [Span(1, 7, "while", 0), Span(1, 4, "a", 0), Span(2, 6, "b", 0), Span(8, 9, "a", 1)]
    call = ProfiledCall(10, spans)
    assert time_by_operation(call, places) == {"a": 3, "b": 3, None: 4}
    assert parts_of([call], places, depth=1) == [
        ("encoder", "block", ("B", "A"), 6),
        (LAUNCH, "", (), 4),
    ]
    assert [part.name for part in parts_of([call], places)] == ["block.b", "block.a", ""]


def test_names_change_no_instruction():
    (model,) = models("detector:cnn1d_lstm", {"data.montage": "CZ-PZ"}, None, None, "float32")
    plain, texts = model.folds, []
    inputs = np.zeros((1, 1, *plain.architecture.input_shape), np.float32), np.ones((1, 1), bool)
    for each in (plain, NetworkFolds(with_layer_names(plain.architecture), plain.weights)):
        scorer = each.scorer(Layout(1, 1))
        texts.append(scorer.program.lower(scorer.turns[0], *inputs, scorer.carries[0]))
    assert texts[0].as_text() == texts[1].as_text()
    assert "layer=head.recurrent.lower=LSTM" in texts[1].as_text(debug_info=True)


def test_the_profile_finds_the_slow_layer_of_a_users_model(model, tmp_path, monkeypatch):
    def each_taking_one_ms(*arguments):
        """The operations that really ran, with times that no other process can disturb."""
        calls = [call.spans for call in profile_calls(*arguments)]
        calls = [[Span(n, n + 1, span.name, 0) for n, span in enumerate(each)] for each in calls]
        return [ProfiledCall(len(spans) + 1, spans) for spans in calls]

    monkeypatch.setattr(profiling, "profile_calls", each_taking_one_ms)
    row = profile(model, seconds=0)
    assert [stage["name"] for stage in row["stages"]][:2] == ["features", "layers"]
    layers = {layer["name"]: layer["ms"] for layer in row["layers"]}
    assert {"quick", "slow", "after", "ranking"} <= layers.keys()
    assert layers["slow"] > 50 * max(layers["quick"], layers["after"])
    assert sum(stage["ms"] for stage in row["stages"]) == pytest.approx(row["p50_ms"])
    assert sum(layers.values()) == pytest.approx(row["stages"][1]["ms"])
    for rows in ([row | {"times_ms": [1, 2000]}], [row] * 5):
        write_latency_plot(tmp_path / "plot.svg", rows)
        text = (tmp_path / "plot.svg").read_text()
        assert ("slow (Linear)" in text) == (len(rows) == 1) and "launch and copies" in text


def test_without_the_profiler_the_features_are_still_told_from_the_rest(model, monkeypatch, capsys):
    monkeypatch.setattr(profiling, "profile_calls", lambda *_: [ProfiledCall(1, [])])
    row = profile(model, seconds=0)
    assert [stage["name"] for stage in row["stages"]] == ["features", "layers"]
    assert "not timed one by one" in capsys.readouterr().err


def test_the_command_shows_every_stage_of_a_monitor(detector_run, tmp_path, capsys):
    flags = [f"--model={detector_run}", "--input-rate=256", "--alarm-rule", "--seconds=0"]
    assert latency.main([*flags, "--deadline-ms=1e-6", f"--plot={tmp_path / 'new/a.png'}"]) == 0
    lines = capsys.readouterr().out.splitlines()
    stages = [line.split("  ")[0] for line in lines[4:-2] if line[0] != " "]
    assert stages == [
        *("resampling", "windowing", "features", "encoder", "recurrent head"),
        *("launch and copies", "alarm rule", "all stages"),
    ]
    assert lines[-1].startswith("20 of 20 call(s) missed")
    assert (tmp_path / "new/a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "stage", "group"),
    [
        ("seizure_transformer", "layers", "transformer.0"),
        ("seizurenet", "encoder", "members.2.block_3"),
    ],
)
def test_networks_of_other_shapes_have_groups(config, stage, group, capsys):
    small = ["--config.model.size=small"] * (config == "seizurenet")
    assert latency.main([f"--config={config}", *small, "--seconds=0", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert (stage, group) in [(layer["stage"], layer["name"]) for layer in row["layers"]]
    assert 0 < row["features_ms"] < row["p50_ms"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--input-rate=0", "--input-rate is 0.0"),
        ("--deadline-ms=nan", "--deadline-ms must be above 0"),
        ("--layer-depth=0", "--layer-depth must be 1 or more"),
        ("--plot=plot.txt", "--plot must name a file"),
        ("--alarm-rule", "--alarm-rule needs a detector"),
    ],
)
def test_bad_flags_are_explained(flag, message, capsys):
    assert latency.main(["--config=cnn", flag]) == 2
    assert message in capsys.readouterr().err
