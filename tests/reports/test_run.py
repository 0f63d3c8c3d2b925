import re

import pytest

from jaxsz.data.splits import PROTOCOLS
from jaxsz.reports.run import write_report
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.detection import summarise_detection
from jaxsz.scoring.predictions import Reference
from jaxsz.scoring.thresholds import Thresholds
from tests.reports.examples import results
from tests.scoring.examples import detections

pytestmark = pytest.mark.filterwarnings("error")


def page(tmp_path, content):
    write_report(tmp_path / "report.html", content)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("task", "images"), [("type", 1), ("detection", 3)])
def test_the_report_holds_every_score_and_needs_no_other_file(tmp_path, task, images):
    content = results(task)
    html = page(tmp_path, content)
    for name, metric in content["metrics"].items():
        assert f"{metric['value']:,.{3 if metric['value'] < 10 else 1}f}" in html, name
    assert all(text in html for text in ("sub-011", "broken.edf", "It lacks O1."))
    assert html.count("<img") == html.count('src="data:image/png') == images
    assert not re.search(r'href="[^#]|<script|<link|url\(', html)
    assert 'class="banner"' not in html


def test_weak_evidence_is_announced_before_any_score(tmp_path):
    content = results("type", stages=()) | {"synthetic": True}
    content["protocol"] |= {"split": "none", "scored_on": "validation"}
    content["protocol"]["description"] = PROTOCOLS["none"]
    top = page(tmp_path, content).partition('class="cards"')[0]
    assert "Synthetic data" in top
    assert "<b>Validation scores only.</b> One fit without a test set" in top
    assert top.count("optimistic") == 1
    content["protocol"] |= {"split": "window", "scored_on": "test"}
    content["protocol"]["description"] = PROTOCOLS["window"]
    assert f"<b>Split by window.</b> {PROTOCOLS['window']}" in page(tmp_path, content)


def test_a_page_leaves_out_what_does_not_apply(tmp_path):
    content = results("detection", folds=1, stages=())
    content["per_type"] = [content["per_type"][0] | {"type": "seiz"}]
    content["curves"] = {}
    html = page(tmp_path, content)
    assert not re.search(r"By seizure type|mean of|pool|Repeat, fold", html)
    content["per_type"][0]["type"] = "fnsz"
    content["folds"].append(content["folds"][0] | {"repeat": 1})
    content["protocol"]["repeats"] = 2
    html = page(tmp_path, content)
    for words in ("By seizure type", "mean of 2 folds", "All folds pooled", "<td>1, 0</td>"):
        assert words in html


def test_the_users_text_stays_text(tmp_path):
    text = '"><script>$\\frac{$ 発作\udcff'
    content = results("type", stages=(text,)) | {
        "model": text,
        "classes": [text] * 3,
        "notes": [text],
        "config": {"root": text},
        "embedding": {"points": [[0, 1], [2, 3]], "label": [0, 2]},
        "comparisons": [
            {"name": text, "metrics": {"macro_f1": {"value": 0.123, "low": None, "high": None}}}
        ],
    }
    content["data"] |= {"warnings": [text], "leads": [text], "root": text}
    html = page(tmp_path, content)
    assert "<script" not in html
    assert "&lt;script&gt;$\\frac{$ 発作" in html
    assert "<b>0.123</b>" in html
    assert "t-SNE" in html


def test_undefined_values_read_as_such(tmp_path):
    test = detections([Reference("a", "a", 60, ())], lambda r, start_s, ictal: start_s / 60)
    content = results("detection", folds=1) | summarise_detection(
        [test], [Thresholds()], AlarmRule(), 0
    )
    content["parameters"] = content["timing"]["total_s"] = None
    content["folds"][0]["thresholds"]["fallback"] = True
    for row in content["folds"][0]["stages"][0]["history"]:
        row["validation_score"] = None
    html = re.sub(r'src="[^"]*"', "", page(tmp_path, content))
    assert "AUROC<b>n/a</b>" in html
    assert "not fitted" in html
    assert not re.search(r"\b(None|nan)\b", html)
