import numpy as np
import pytest

from capmodel.errors import InputError
from capmodel.formula import Formula

X, Y = np.array([-1.5, 0.5, 2.0]), np.array([3.0, 0.25, 1.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3 * max(x - 1, 0) + yield ** 2", 3 * np.maximum(X - 1, 0) + Y**2),
        ("-x ** 2 / 4 - 1e-1 - yield", -(X**2) / 4 - 0.1 - Y),
        ("where(x > 0, log(x), -(x <= -1))", [-1, np.log(0.5), np.log(2)]),
        ("MIN(x, `credit spread`, 0.75) * pi", np.minimum(np.minimum(X, Y), 0.75) * np.pi),
        ("7", [7, 7, 7]),
        (" + ".join(["x"] * 1000), 1000 * X),
    ],
    ids=range(6),
)
def test_arithmetic(text, expected):
    np.testing.assert_allclose(Formula(text)({"x": X, "yield": Y, "credit spread": Y}), expected)


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "x.real", "x[0]", "'a'", "[x]", "(lambda: 1)()", "x if x else x", "x ^ 2", "exp(x, x)", "1j"],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        Formula(text)


def test_huge_formulas_are_refused_and_huge_powers_do_not_hang():
    for text in ("(" * 5000 + "x" + ")" * 5000, "x+" * 30_000 + "x", "-" * 40_000 + "x"):
        with pytest.raises(InputError):
            Formula(text)
    assert Formula("9 ** 9 ** 9 ** 9")({"x": X})[0] == np.inf
