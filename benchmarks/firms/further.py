"""Variants of the synthetic firms: a quarter later, with any number of funds, and with a floor."""

import numpy as np

from benchmarks.black_boxes.further import a_quarter_later
from benchmarks.firms import models

group_later, mutual_later = map(a_quarter_later, (models.group, models.mutual))


def funds(f, count):
    """`mutual`, with this many funds."""

    def parts(f):
        return {f"fund_{at}": models._fund(f, np.random.default_rng([2, at]), 2000 / count) for at in range(count)}

    return models._from_base(parts, f)


def burnt_through(f):
    """`mutual`, whose shareholder meets only each fund's loss beyond 10."""
    return {name: np.maximum(loss - 10, 0) for name, loss in models.mutual(f).items()}
