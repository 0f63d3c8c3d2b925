"""The bundled detector knows the recordings that it learnt from, under any name."""

from dataclasses import replace

from jaxsz import open_corpus
from jaxsz.data.cache import prepare
from jaxsz.data.copies import landmarks, recognised
from jaxsz.inference.card import ModelCard
from jaxsz.inference.model import STARTER


def test_only_the_folds_that_learnt_from_a_patient_recognise_their_signal(shared, tmp_path):
    card, corpus = (
        ModelCard.read(STARTER / "model.json"),
        open_corpus(shared / "data/chbmit-excerpts"),
    )
    one = replace(corpus, recordings=(corpus[0],))
    marks = landmarks(prepare(one, card.spec.leads, card.spec.rate_hz, folder=tmp_path))
    found = [bool(recognised(fold.fingerprints, marks)) for fold in card.folds]
    assert found == [corpus[0].patient in fold.patients for fold in card.folds]
    assert sorted(found) == [False, True, True, True, True]
