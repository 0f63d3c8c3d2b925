"""A program for version 0.1.0, with that version's module paths. Never change it.

python script.py FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np
from jaxsz.corpora.eeg import LeadReader, read_header
from jaxsz.corpora.labels import label_map
from jaxsz.inference.specs import network_spec

import jaxsz
from jaxsz.configuration.loading import load_config
from jaxsz.corpora.recording import Corpus, Recording, Seizure
from jaxsz.corpora.synthetic import write_corpus
from jaxsz.data.cache import prepare
from jaxsz.inference.evaluation import evaluate
from jaxsz.scoring import nedc, szcore
from jaxsz.training.experiment import train

folder = Path(sys.argv[1])
if not (folder / "eeg").exists():
    write_corpus(folder / "eeg", patients=4, duration_s=(20, 24), types=("gnsz",))
config = load_config(Path(__file__).with_name("config.py"), {"data.root": str(folder / "eeg")})
results = train(config, folder / "run")

corpus, model = jaxsz.open_corpus(folder / "eeg"), jaxsz.load_model(folder / "run")
path = corpus[0].path
windows = model.predict(LeadReader(path, model.leads, model.rate_hz), lambda share: None)
eeg = jaxsz.read_eeg(path=path, montage="referential19")
stream = model.stream(eeg.leads, eeg.rate_hz)
live = [*stream.push(eeg.signal), *stream.flush()]
duration_s = read_header(path).duration_s
own = Corpus(path.parent, "custom", (Recording(path, "a", "p", duration_s, (Seizure(4, 9),)),))
spans = nedc.fuse([(4, 9)]), nedc.fuse([(6, 12)])
found = {
    "windows": [results["data"]["windows"], len(windows), evaluate(model, own)["data"]["windows"]],
    "validation_patients": results["folds"][0]["validation_patients"],
    "parameters": results["parameters"],
    "leads": network_spec(config, 2).leads,
    "samples": prepare(own, model.leads, 100).lengths,
    "stream_agrees": np.allclose([each.score for each in live], windows.score, atol=1e-4),
    "class": label_map("groups4")("cpsz"),
    "counts": [nedc.taes(*spans), *szcore.szcore(*spans, 20)],
}
print(json.dumps(found))
