"""The posterior that `kernel.py` evaluates: its numbers, and the way back from its draws."""

from dataclasses import dataclass

import numpy as np

from bayes_psc._likelihood.mixture import Mixture
from bayes_psc._sampling.coordinates import Coordinates, whiten
from bayes_psc._sampling.kappa_axis import kappa_axis, log_kappa_at
from bayes_psc._sampling.target import Target
from freq_psc._common.types import Array


@dataclass(frozen=True, eq=False)
class Direct:
    """A target with a linear bridge, and normal or flat priors, in whitened coordinates."""

    target: Target
    axes: Coordinates

    @staticmethod
    def of(target: Target) -> "Direct":
        return Direct(target, whiten(target))

    @property
    def size(self) -> int:
        """How many numbers NUTS samples: u, then any log kappa."""
        return self.axes.free.shape[1] + (self.target.likelihood.mixture.scale_law is not None)

    def numbers(self) -> Array:
        """Return all that the kernel reads, in its order."""
        mixture, axes = self.target.likelihood.mixture, self.axes
        errors, to_errors = axes.to_errors @ axes.offset, axes.to_errors @ axes.free
        parts: list[Array]
        if law := mixture.scale_law:
            parts = [np.array([1, mixture.rank, len(law.centres)])]
            parts += [kappa_axis(law), np.array([errors @ errors])]
            parts += [law.centres, law.widths, law.log_heights, axes.shares, errors @ to_errors]
        else:
            rows = axes.prior_rows @ axes.free
            linear = (axes.prior_offset + axes.prior_rows @ axes.offset) @ rows
            parts = [np.array([0, mixture.rank, len(mixture.scales)])]
            parts += [axes.stretch, linear, rows.T @ rows, errors, to_errors]
            parts += [student_numbers(mixture)]
        flat = [part.ravel() for part in parts]
        return np.concatenate([[1.0 + sum(map(len, flat))], *flat])

    def unwhiten(self, points: Array) -> tuple[Array, Array, Array]:
        """Return theta, the errors and the log prior for points of shape (..., size)."""
        axes = self.axes
        if law := self.target.likelihood.mixture.scale_law:
            excess = np.expm1(-2 * log_kappa_at(points[..., -1:], kappa_axis(law), np.sqrt)[0])
            precision = 1 + excess * axes.shares
            cross_terms = axes.to_errors @ axes.offset @ axes.to_errors @ axes.free
            z = points[..., :-1] / np.sqrt(precision) - excess * cross_terms / precision
        else:
            radius = (self.size + np.sum(points**2, axis=-1, keepdims=True)) / (2 * self.size)
            z = points * radius**axes.stretch
        return axes.unwhiten(self.target, axes.offset + z @ axes.free.T)


def student_numbers(mixture: Mixture, root: Array | None = None) -> Array:
    """Return what `kernel.student_mixture` reads, for the errors or for ``root^-1 @ errors``."""
    precisions = mixture.precisions.reshape(mixture.scales.shape)
    if root is not None:
        precisions = root.T @ precisions @ root
    i, j = np.tril_indices(mixture.rank)
    triangles = precisions[:, i, j] * np.where(i == j, 1, 2)
    return np.r_[mixture.dof, mixture.log_constants, triangles.ravel()]
