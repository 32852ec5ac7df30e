"""Laws of config trees, on seeded random ones whose leaves are known from how they were built."""

import copy
import random
from pathlib import Path

import pytest

from capmodel.files.config import tree
from capmodel.files.config.document import Text


def grown(rng, prefix=""):
    """A tree and its leaves by dotted key. Capitals name sections, so no key is a leaf in one tree and not another."""
    node, leaves = {}, {}
    for name in rng.sample("abcAB" if len(prefix) < 6 else "abc", rng.randint(1, 3)):
        if name.isupper():
            node[name], below = grown(rng, f"{prefix}{name}.")
            leaves |= below
        else:
            node[name] = leaves[prefix + name] = rng.choice([0, 1, "", "x", [1, 2]])
    return node, leaves


@pytest.mark.parametrize("seed", range(30))
def test_flatten_differ_get_and_set_agree(seed):
    rng = random.Random(seed)
    (before, was), (after, now) = grown(rng), grown(rng)
    untouched = copy.deepcopy(before)
    assert list(tree.flatten(before)) == list(was.items())
    for key in was | now:
        assert tree.get(before, key) == was.get(key)
        assert tree.has_key(before, key) == (key in was) == (key in tree.keys(before))

    changed = list(tree.differ(before, after))
    assert sorted(changed) == sorted(key for key in was | now if was.get(key) != now.get(key))
    edited = before
    for key in changed:
        edited = tree.with_value(edited, key, tree.get(after, key))
    assert dict(tree.flatten(edited)) == now
    assert before == untouched

    larger = tree.with_value(before, "A.new", 1)
    assert tree.includes(larger, before)
    assert not tree.includes(before, larger)


def test_a_table_given_by_its_file_alone_is_read_and_set_as_a_section():
    config = {"curve": Text.at("a.csv", "", Path())}
    assert tree.get(config, "curve.file") == "a.csv"
    assert tree.with_value(config, "curve.sheet", "Q4") == {"curve": {"file": "a.csv", "sheet": "Q4"}}


def test_keys_overlap_by_whole_names():
    assert tree.overlap("model", "model.curve")
    assert tree.overlap("model.curve", "model")
    assert not tree.overlap("model.curve", "model.curves")
