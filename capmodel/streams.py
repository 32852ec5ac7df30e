"""Random streams keyed by what they are for, never by which worker draws them."""

import hashlib

import numpy as np


def stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """An independent generator for each seed and purpose, such as ("factor", "equity", block)."""
    label = "\0".join(str(part) for part in (seed, *purpose))
    entropy = int.from_bytes(hashlib.sha256(label.encode()).digest(), "little")
    return np.random.Generator(np.random.PCG64(entropy))
