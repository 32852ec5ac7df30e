"""Ids for scenarios that are sent out to be valued."""

import hashlib

import numpy as np

from capmodel.arrays import Array

# Eleven digits: the most that a spreadsheet shows, and saves, without an exponent.
_FIRST, _COUNT = 10**10, 9 * 10**10


def request_ids(keys: Array, identity: str) -> Array:
    """An id that follows from the model and the scenario's values, whichever stage asks."""
    salt = np.frombuffer(hashlib.sha256(identity.encode()).digest()[:8], dtype="<u8")
    return np.asarray((_FIRST + (keys[:, 0] ^ salt) % np.uint64(_COUNT)).astype(np.int64))


def next_request_id(request_id: int) -> int:
    return _FIRST + (request_id - _FIRST + 1) % _COUNT
