# SHIM
from jaxsz.data.reading import LeadLevels, network_input  # noqa: F401

NO_LABEL = -1


class Tiling:
    def __init__(self, index, rows):
        self.rows, (self.span, self.place) = index.tiling(rows)

    of = classmethod(lambda cls, index, rows: cls(index, rows))


def sample_labels(index, rows):
    labels, counted = index.targets(rows, None)
    return labels - ~counted
