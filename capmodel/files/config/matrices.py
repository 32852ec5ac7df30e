"""A correlation matrix's setting to its numbers."""

from collections.abc import Sequence
from typing import Any

from capmodel.arrays import Array
from capmodel.files.config.values import sources
from capmodel.files.tables.matrices import correlations_from_rows, read_correlations


def read_matrix(setting: Sequence[Any], names: Sequence[str], place: str) -> tuple[Array, str]:
    """A matrix given as rows or as a table, and the place to blame for it."""
    if isinstance(setting[0], tuple):
        return correlations_from_rows(setting, names, place), place
    return read_correlations(sources(tuple(setting)), names), str(setting[0].file)
