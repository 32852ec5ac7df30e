"""The synthetic firms a quarter later, and one with any number of funds."""

import numpy as np

from benchmarks.black_boxes.further import a_quarter_later
from benchmarks.firms import models

group_later, mutual_later = map(a_quarter_later, (models.group, models.mutual))


def funds(f, count):
    """`mutual`, with this many funds."""

    def parts(f):
        return {f"fund_{at}": models._fund(f, np.random.default_rng([2, at]), 2000 / count) for at in range(count)}

    return models._from_base(parts, f)
