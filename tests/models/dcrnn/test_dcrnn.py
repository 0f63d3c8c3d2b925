"""DCRNN against its authors' outputs, and against its formulas in NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.special import expit

from jaxsz import InputError
from jaxsz.configuration.loading import load_config
from jaxsz.configuration.specs import network_spec
from jaxsz.deployment.profiling import untrained_weights
from jaxsz.features.amplitudes import log_amplitudes
from jaxsz.kernels.hardware import targeting
from jaxsz.models.architecture import Architecture
from jaxsz.models.dcrnn.graphs import correlation_graph, distance_graph, distances
from jaxsz.signals.montage import MONTAGES
from jaxsz.signals.positions import lead_positions

GRAPHS = ["distance", "correlation"]
SMALL = {"data.montage": "banana18", "data.rate_hz": 16, "data.window_s": 5, "model.units": 6}


def dcrnn(graph, settings=None):
    config = load_config(f"dcrnn:{graph}", settings, demo=False)
    return Architecture(network_spec(config, 4))


def logits_of(architecture, weights, windows):
    return jax.jit(lambda w, x: architecture.bind(w)(x)[0])(weights, windows)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.fixture(scope="module")
def reference(shared):
    return np.load(shared / "reference" / "baselines.npz")


@pytest.mark.parametrize(("graph", "count"), [("distance", 168_836), ("correlation", 280_964)])
def test_the_parameters_are_the_papers(graph, count):
    assert dcrnn(graph).parameter_count == count


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_features_distances_and_graphs_are_the_authors(reference, platform):
    with targeting(platform):
        features = log_amplitudes(reference["dcrnn_input"][None], 200)
    close(features[0], reference["dcrnn_features"])
    close(correlation_graph(features)[0], reference["dcrnn_correlation_graph"])
    distance = distances(lead_positions(reference["leads"].tolist()))
    close(distance, reference["dcrnn_distances"])
    close(distance_graph(distance), reference["dcrnn_distance_graph"])


@pytest.mark.parametrize("graph", GRAPHS)
def test_logits_are_the_authors(reference, graph):
    names = [f"encoder/{n}/{part}" for n in (0, 1) for part in ("gates", "candidate")] + ["head"]
    names = [f"{name}/{kind}" for name in names for kind in ("kernel", "bias")]
    weights = {"standardiser/mean": 3.0, "standardiser/scale": 10.0}
    for number, entry in enumerate(reference[f"dcrnn_{graph}_weights"]):
        shape = [int(length) for length in entry.split()[1].split("x")]
        z = np.random.default_rng(number).standard_normal(shape)
        z = z / np.sqrt(shape[1]) if shape[1:] else 0.1 * z
        weights[names[number]] = (z.T if entry.startswith("fc") else z).astype(np.float32)
    architecture = dcrnn(graph, {"data.montage": ",".join(reference["leads"]), "data.window_s": 4})
    found = logits_of(architecture, weights, reference["dcrnn_input"][None])
    close(found[0], reference[f"dcrnn_{graph}_logits"])


def numpy_supports(graph, leads, spectra):
    if graph == "distance":
        points = lead_positions(leads)
        d = np.array([[np.linalg.norm(a - b) for a in points] for b in points])
        edges = np.exp(-((d / d.std()) ** 2)) * (d <= 0.9)
        root = np.diag(edges.sum(1) ** -0.5)
        laplacian = np.eye(len(d)) - root @ edges @ root
        return [2 * laplacian / np.linalg.eigvalsh(laplacian).max() - np.eye(len(d))]
    flat = spectra.swapaxes(0, 1).reshape(len(leads), -1)
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    edges = np.abs(flat @ flat.T)
    edges[edges < np.sort(edges)[:, [-4]]] = 0
    return [(each / each.sum(1, keepdims=True)).T for each in (edges, edges.T)]


def numpy_cell(weights, name, supports, x, state):
    def convolve(part, x):
        terms = [x]
        for support in supports:
            terms += [support @ x, 2 * support @ support @ x - x]
            x = support @ x
        stacked = np.stack(terms, -1).reshape(len(x), -1)
        return stacked @ weights[f"{name}/{part}/kernel"] + weights[f"{name}/{part}/bias"]

    reset, update = np.hsplit(expit(convolve("gates", np.hstack([x, state]))), 2)
    return update * state + (1 - update) * np.tanh(
        convolve("candidate", np.hstack([x, reset * state]))
    )


def numpy_spectra(clip):
    seconds = clip.astype(float).reshape(len(clip), -1, 16).swapaxes(0, 1)
    return np.log(np.abs(np.fft.fft(seconds))[..., :8])


def numpy_states(weights, supports, spectra, layers):
    states = [np.zeros((spectra.shape[1], 6))] * layers
    for x in (spectra - weights["standardiser/mean"]) / weights["standardiser/scale"]:
        for n in range(layers):
            x = states[n] = numpy_cell(weights, f"encoder/{n}", supports, x, states[n])
    return states


@pytest.mark.parametrize("graph", GRAPHS)
def test_logits_follow_the_formulas_and_a_short_clip_ends_with_its_last_whole_second(graph):
    architecture = dcrnn(graph, SMALL)
    weights = untrained_weights(architecture)
    windows = np.random.default_rng(0).normal(0, 20, (3, 18, 80)).astype(np.float32)
    windows[1, :, 48:] = windows[2, :, 41:] = 0
    found = logits_of(architecture, weights, windows)
    for logits, window, seconds in zip(found, windows, (5, 3, 2), strict=True):
        spectra = numpy_spectra(window[:, : 16 * seconds])
        supports = numpy_supports(graph, architecture.spec.leads, spectra)
        last = np.maximum(0, numpy_states(weights, supports, spectra, 2)[-1])
        close(logits, (last @ weights["head/kernel"] + weights["head/bias"]).max(0))


def test_a_flat_lead_has_the_amplitude_that_stands_for_zero():
    features = log_amplitudes(np.array([[[0.0] * 8, [7.3] * 8]], np.float32), 8)[0, 0]
    close(features, np.log([[1e-8] * 4, [8 * 7.3] + [1e-8] * 3]))


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("montage", ["CZ", "FP1-F7,T6-O2"])
def test_leads_that_have_no_neighbours_and_no_signal_give_finite_logits(graph, montage):
    architecture = dcrnn(graph, SMALL | {"data.montage": montage, "augment.mirror": 0})
    windows = np.zeros((1, *architecture.input_shape), np.float32)
    assert np.isfinite(logits_of(architecture, untrained_weights(architecture), windows)).all()


def test_positions_follow_the_ten_ten_system():
    def angle(first, second):
        return np.degrees(np.arccos(np.dot(*lead_positions([first, second]))))

    for name in MONTAGES.values():
        points = lead_positions(name)
        close(np.linalg.norm(points, axis=1), 1)
        assert len(np.unique(points.round(3), axis=0)) == len(name)
    midline = ["NZ", "FPZ", "AFZ", "FZ", "FCZ", "CZ", "CPZ", "PZ", "POZ", "OZ", "IZ"]
    across = ["T9", "T7", "C5", "C3", "C1", "CZ", "C2", "C4", "C6", "T8", "T10"]
    ring = ["FPZ", "FP1", "AF7", "F7", "FT7", "T7", "TP7", "P7", "PO7", "O1", "OZ"]
    for line, step in ((midline, 22.5), (across, 22.5), (ring, 18)):
        close(list(map(angle, line, line[1:])), step)
    close(angle("FC3", "FT7"), angle("FC3", "FCZ"))
    close(lead_positions(["CP4"]), lead_positions(["FC3"]) * [-1, -1, 1])
    close(lead_positions(["T3-C3", "C3-A2", "C3-AVG"]), lead_positions(["C5", "C3", "C3"]))
    against_vertex = ["F3", "F4", "P3", "P4", "O1"]
    close(lead_positions([f"{x}-CZ" for x in against_vertex]), lead_positions(against_vertex))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data.montage": "C3,C4,EKG"}, "EKG has no position.*model.graph=correlation"),
        ({"data.montage": "C3-SP1,C4-SP2"}, "C3-SP1 has no position.*SP1 is not in"),
        ({"data.montage": "T3-T4,FZ-CZ"}, "T3-T4 has no position.*opposite"),
        ({"data.window_s": 2.5}, "whole seconds"),
        ({"model.graph": "distant"}, "distance"),
        ({"model.layers": 0}, "model.layers must be 1 or more"),
        ({"model.dropout": 1}, "model.dropout must be below 1"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        dcrnn("distance", settings | {"augment.mirror": 0})


def test_the_correlation_graph_needs_no_positions():
    assert dcrnn("correlation", {"data.montage": "C3,C4,EKG"}).input_shape == (3, 2400)


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_forecast_follows_the_formulas_and_reads_nothing_of_the_future(graph):
    config = load_config(f"dcrnn:pretrain+{graph}", SMALL | {"model.forecast_s": 3}, demo=False)
    architecture = Architecture(replace(network_spec(config, 1), name="dcrnn_forecaster"))
    weights = untrained_weights(architecture)
    window = np.random.default_rng(0).normal(0, 20, architecture.input_shape).astype(np.float32)
    clip, future = np.split(numpy_spectra(window), [5])
    supports = numpy_supports(graph, architecture.spec.leads, clip)
    states, x, errors = numpy_states(weights, supports, clip, 3), np.zeros_like(clip[0]), []
    for second in future:
        for n in range(3):
            x = states[n] = numpy_cell(weights, f"decoder/{n}", supports, x, states[n])
        x = x @ weights["projection/kernel"] + weights["projection/bias"]
        errors.append(x * weights["standardiser/scale"] + weights["standardiser/mean"] - second)

    def error(weights, windows):
        network = architecture.bind(weights)
        return network.errors(network.features(windows, None), None)

    close(jax.jit(error)(weights, window[None]), np.abs(errors).mean())
