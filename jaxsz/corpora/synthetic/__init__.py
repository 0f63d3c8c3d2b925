"""A synthetic corpus in the layout of TUSZ v2, so that everything runs without patient data."""

from jaxsz.corpora.synthetic.corpus import builtin_corpus, write_corpus
from jaxsz.corpora.synthetic.long_term import write_long_corpus
from jaxsz.corpora.synthetic.seizures import TYPES

__all__ = ["TYPES", "builtin_corpus", "write_corpus", "write_long_corpus"]
