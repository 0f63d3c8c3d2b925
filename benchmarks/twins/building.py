"""The twin of a jaxsz network."""

from ml_collections import ConfigDict
from torch import nn

from jaxsz.models.dcrnn.graphs import distance_diffusion
from jaxsz.models.seizurenet.ensemble import SIZES
from jaxsz.models.spec import NetworkSpec
from twins import dcrnn, densenet, detectors, hybrid, seizure_transformer
from twins.weights import Weights


def twin_of(config: ConfigDict, spec: NetworkSpec, weights: Weights) -> nn.Module:
    """It has these weights, and is in inference mode."""
    twin = _untrained(config, spec)
    twin.load(weights)
    return twin.eval()


def _untrained(config: ConfigDict, spec: NetworkSpec) -> nn.Module:
    model, leads = config.model, len(spec.leads)
    match spec.name:
        case "cnn2d_lstm" if config.features.name == "bands":
            return detectors.cnn2d_lstm_bands()
        case "cnn2d_lstm":
            return detectors.cnn2d_lstm()
        case "resnet_lstm":
            return detectors.resnet_lstm()
        case "hybrid":
            return hybrid.hybrid(leads, spec.classes)
        case "seizurenet":
            members = zip(SIZES[model.size], (48, 24, 96) if model.sampling else [48] * 3)  # noqa: B905
            return densenet.Ensemble(
                densenet.DenseNet(*member, model.image_size, spec.classes) for member in members
            )
        case "dcrnn":
            graph = distance_diffusion(spec.leads)
            return dcrnn.DCRNN(graph, int(spec.rate_hz), model.units, spec.classes)
        case "seizure_transformer":
            return seizure_transformer.SeizureTransformer(
                leads, spec.window_samples, spec.rate_hz, model.width, model.blocks, model.layers
            )
    raise ValueError(f"{spec.name} has no twin.")
