"""Small feed-forward networks, whose mean is the proxy for one component.

A network maps a row x to h(… h(x W₁ + b₁) …) Wₙ + bₙ, where h(z) = (z + √(z² + 1)) / 2 is a smooth hinge. Networks of
one shape are held as a stack, so that each step of NumPy serves them all.
"""

from dataclasses import dataclass, replace

import numpy as np

from capmodel.arrays import Array, slices

# Scenarios evaluated at once, which keeps the hidden layers in the processor's cache.
_CHUNK = 256


@dataclass(frozen=True)
class Layers:
    """A stack of networks. A layer's weights are (networks, inputs, outputs), and its biases (networks, 1, outputs)."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    def forward(self, inputs: Array) -> tuple[Array, list[Array], list[Array]]:
        """The outputs (networks, points); and for `gradient`, each layer's inputs and each hidden layer's √(z² + 1).

        `inputs` is (points, factors), or (networks, points, factors) if each network has its own.
        """
        layers, roots = [inputs], []
        for weights, biases in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = layers[-1] @ weights
            hidden += biases
            root = hidden * hidden
            root += 1
            hidden += np.sqrt(root, out=root)
            hidden *= 0.5
            layers.append(hidden)
            roots.append(root)
        return (layers[-1] @ self.weights[-1] + self.biases[-1])[..., 0], layers, roots

    def gradient(self, errors: Array, layers: list[Array], roots: list[Array]) -> "Layers":
        """Of an objective whose derivatives in the outputs of `forward` are `errors`, by back-propagation."""
        error = errors[..., None]
        ones = np.ones((1, errors.shape[1]), dtype=errors.dtype)
        weights, biases = [], []
        for at in reversed(range(len(self.weights))):
            weights.append(layers[at].mT @ error)
            biases.append(ones @ error)
            if at:
                back = self.weights[at].mT
                error = error * back if error.shape[-1] == 1 else error @ back  # the same, but BLAS is slow at it
                error *= layers[at] / roots[at - 1]  # h′(z) = h(z) / √(z² + 1)
        return Layers(tuple(weights[::-1]), tuple(biases[::-1]))

    def flat(self) -> Array:
        """(networks, parameters), with the weights before the biases."""
        return np.hstack([each.reshape(len(each), -1) for each in (*self.weights, *self.biases)])

    def viewing(self, flat: Array) -> "Layers":
        """A stack of this shape whose parameters are views of `flat`, and so change with it."""
        shapes = [each.shape for each in (*self.weights, *self.biases)]
        parts = np.split(flat, np.cumsum([rows * columns for _, rows, columns in shapes])[:-1], axis=1)
        arrays = tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
        return Layers(arrays[: len(self.weights)], arrays[len(self.weights) :])


@dataclass(frozen=True)
class Networks:
    """offset + slopes · point + scale × the stack's mean output; or with `log_link`, its mean exponential."""

    layers: Layers
    offset: float
    slopes: Array  # (factors,)
    scale: float
    log_link: bool
    penalties: tuple[float, ...]  # with which each was trained

    @property
    def size(self) -> int:
        """The weights and biases of all the networks."""
        return self.layers.flat().size

    def __call__(self, unit: Array) -> Array:
        """At points (factors, scenarios)."""
        return np.asarray(self.each(unit).mean(axis=0))

    def each(self, unit: Array) -> Array:
        """(networks, scenarios)."""
        outputs = np.empty((len(self.penalties), unit.shape[1]))
        for rows in slices(unit.shape[1], _CHUNK):
            outputs[:, rows] = self.layers.forward(unit.T[rows])[0]
        linked = np.exp(outputs) if self.log_link else outputs
        return np.asarray(self.offset + self.slopes @ unit + self.scale * linked)

    def rebased(self, base: Array, volume: float) -> "Networks":
        """Less its value at the point `base` (factors, 1), and times `volume`."""
        offset = self.offset - float(self(base)[0])
        return replace(self, offset=volume * offset, slopes=volume * self.slopes, scale=volume * self.scale)
