# SHIM
from jaxsz.training.results import write_results


def write_pretrained(workdir, corpus, pretext, fit, outcome, init_from):
    count = pretext.parameter_count
    write_results(workdir, corpus, pretext.spec, count, [fit], [outcome], init_from)
