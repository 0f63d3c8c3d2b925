import numpy as np

from jaxsz import load_model
from tests.deployment.test_export import call, outputs_without_jaxsz


def test_the_artefact_steps_by_seconds_and_names_its_further_outputs(
    causal_run, small_corpus, tmp_path
):
    assert call("--model", causal_run, "--out", tmp_path / "model.zip") == 0
    model, path = load_model(causal_run), min(small_corpus.rglob("*.edf"))
    outputs, about = outputs_without_jaxsz(model, path, tmp_path)
    live = model.predict(path)
    expected = np.hstack([live.probabilities, live.type_probabilities, live.lead_scores])
    np.testing.assert_allclose(outputs, expected, atol=1e-4)
    assert about["outputs"] == [*model.classes, *model.types, *model.leads]
