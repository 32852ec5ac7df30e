"""A synthetic model. Its bytes are part of the identity of the ledgers beside it."""


def loss(factors):
    a, b = factors["a"], factors["b"]
    return {"market": 3 * a + 0.1 * a * abs(a), "life": b + 0.5 * b * b}
