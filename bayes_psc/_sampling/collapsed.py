"""A posterior with a linear bridge and `LatentPriors`: its numbers for Numba, and the way back.

Given the latent numbers and kappa, theta is normal. So NUTS explores only those, with theta
integrated out, and theta is then drawn exactly. No funnel between a scale and what it scales is
left.

In the coordinates of `coordinates.py`, z given kappa has independent entries N(mean, sd^2). The
priors' rows miss their means by r at z = mean, and have the slopes G in z and the standard
deviations s. So r = M xi for a standard normal xi, with M = [G diag(sd), diag(s)]. Gram-Schmidt
gives M = L Q and w = L^-1 r, and

    log p(r) = -|w|^2 / 2 - log det L,

whose slope in the log of a column's scale is (Q'w)_j^2 - |Q_j|^2. Matheron's rule turns a standard
normal xi_0 into a draw given r: xi = xi_0 + Q'(w - Q xi_0).

Where the noise is no normal scale mixture, kappa is one and NUTS samples xi_0 too. The density is
then weighted by the true density of the errors over the normal one.
"""

from dataclasses import dataclass

import numpy as np

from bayes_psc._sampling.coordinates import Coordinates, whiten
from bayes_psc._sampling.direct import student_numbers
from bayes_psc._sampling.kappa_axis import kappa_axis, log_kappa_at
from bayes_psc._sampling.latent_priors import NONE, Latent, LatentPriors, PriorRow
from bayes_psc._sampling.target import Draws, Target
from freq_psc._common.types import Array

_FLOOR = 1e-6  # on a row's sd, as a share of what the data resolve: it keeps M of full rank
_BATCH_CELLS = 2_000_000
_ONE_SD = np.array([0.16, 0.84])


@dataclass(frozen=True, eq=False)
class Collapsed:
    """The maps of the module's docstring. NUTS samples x, then log kappa or else xi_0.

    Attributes
    ----------
    rows : list of PriorRow
        The m that have a scale. One that the estimator holds fixed, such as the weight of a control
        that it leaves out, says nothing of its scale and is not among them.
    positions : list of int
        The latent numbers that are some row's mean, and then NONE. Their values are the inputs.
    to_v, to_misfits : ndarray, shape (n, inputs) and (m, inputs)
        From the inputs to v and r, at z = 0.
    to_rows : ndarray, shape (m, d)
        G.
    starts : ndarray, shape (latents, 2)
        The centre and scale that turn x into the latent numbers' unconstrained values.
    """

    target: Target
    priors: LatentPriors
    axes: Coordinates
    rows: list[PriorRow]
    positions: list[int]
    to_v: Array
    to_misfits: Array
    to_rows: Array
    starts: Array

    @staticmethod
    def of(target: Target, priors: LatentPriors) -> "Collapsed":
        held = [row for row in priors.rows if row.scale is None]
        positions = [*sorted({row.mean.position for row in priors.rows} - {NONE}), NONE]
        column = {position: k for k, position in enumerate(positions)}

        def misfits(rows: list[PriorRow]) -> tuple[Array, Array]:
            """Stack the rows, and the maps from the inputs to their means less their estimates."""
            stacked = np.reshape([row.row for row in rows], (len(rows), len(target.centre)))
            means = np.zeros((len(rows), len(positions)))
            for k, row in enumerate(rows):
                means[k, column[row.mean.position]] = row.mean.constant
            means[:, -1] -= stacked @ target.centre
            return stacked, means

        on_theta, gaps = misfits(held)
        axes = whiten(target, on_theta)
        to_v = axes.slopes @ gaps
        to_v[:, -1] += axes.offset
        starts = np.reshape([_prior_start(latent) for latent in priors.latents], (-1, 2))
        for row, sd in zip(held, np.linalg.norm(on_theta @ axes.basis, axis=1), strict=True):
            if not (latent := priors.latents[row.mean.position]).auxiliary:
                starts[row.mean.position] = _start(latent, float(row.row @ target.centre), sd)

        scaled = [row for row in priors.rows if row.scale is not None]
        on_theta, gaps = misfits(scaled)
        on_v = on_theta @ axes.basis
        sizes = np.linalg.norm(on_v @ axes.free, axis=1)
        moves = sizes > 1e-12 * np.abs(on_theta @ target.centre) + 1e-14 * sizes.max(initial=0)
        rows = [row for row, kept in zip(scaled, moves, strict=True) if kept]
        to_misfits, to_rows = (gaps - on_v @ to_v)[moves], (on_v @ axes.free)[moves]
        return Collapsed(target, priors, axes, rows, positions, to_v, to_misfits, to_rows, starts)

    @property
    def size(self) -> int:
        """How many numbers NUTS samples."""
        scaled = self.target.likelihood.mixture.scale_law is not None
        return len(self.priors.latents) + (1 if scaled else sum(self.to_rows.shape))

    @property
    def correlated(self) -> bool:
        """Whether the data can tie the latent numbers together: if several are rows' means."""
        return len(self.positions) > 2

    @property
    def _floors(self) -> Array:
        return _FLOOR**2 * np.sum(self.to_rows**2, axis=1)

    def numbers(self) -> Array:
        """Return all that the kernel reads, in its order."""
        mixture, axes, priors = self.target.likelihood.mixture, self.axes, self.priors
        rank, count, law = mixture.rank, len(priors.latents), mixture.scale_law
        if law:
            components = len(law.centres)
            noise = np.r_[kappa_axis(law), law.centres, law.widths, law.log_heights]
        else:
            components, noise = (
                len(mixture.scales),
                student_numbers(mixture, axes.to_errors[:, :rank]),
            )
        simplex = priors.simplex
        sizes = [
            law is not None,
            rank,
            components,
            count,
            len(self.rows),
            simplex.start,
            simplex.stop,
        ]
        laws = [[one.family, one.a, one.b, one.c, one.lower, one.upper] for one in priors.latents]
        scales = np.reshape(
            [
                [r.scale.constant, r.scale.position, r.local_scale, r.local_variance, r.slab]
                for r in self.rows
                if r.scale
            ],
            (-1, 5),
        )
        scales[:, 1:] %= count + 1  # the kernel keeps a one after the latent numbers, for NONE
        prior_misfits = axes.prior_rows @ self.to_v
        prior_misfits[:, -1] += axes.prior_offset
        affine = [
            self.to_v[:rank],
            self.to_misfits,
            np.asarray(np.linalg.qr(prior_misfits, mode="r")),
        ]
        parts = [
            sizes,
            np.hstack([np.reshape(laws, (-1, 6)), self.starts]),
            np.column_stack([scales, self._floors]),
            np.mod(self.positions, count + 1),
            np.vstack(affine),
            axes.free[:rank],
            self.to_rows,
            axes.shares,
            noise,
        ]
        flat = [np.asarray(part, dtype=float).ravel() for part in parts]
        return np.concatenate([np.cumsum([len(flat) + 1, *map(len, flat)]), *flat])

    def draws(self, points: Array, rng: np.random.Generator) -> Draws:
        """Complete NUTS's points, of shape (chains, draws, size)."""
        flat, shape = points.reshape(-1, self.size), points.shape[:2]
        xi_0 = flat[:, len(self.priors.latents) :]
        if self.target.likelihood.mixture.scale_law:
            xi_0 = rng.standard_normal((len(flat), sum(self.to_rows.shape)))
        batches = min(len(flat), 1 + len(flat) * self.to_rows.size // _BATCH_CELLS)
        pairs = zip(np.array_split(flat, batches), np.array_split(xi_0, batches), strict=True)
        values, v = map(np.vstack, zip(*(self.solve(*pair) for pair in pairs), strict=True))
        theta, errors, log_prior = self.axes.unwhiten(self.target, v)
        log_prior = log_prior + self.priors.log_density(theta, values)
        extras = self.priors.extras(values.reshape(*shape, values.shape[1]))
        return Draws(
            theta.reshape(*shape, -1), extras, errors.reshape(*shape, -1), log_prior.reshape(shape)
        )

    def latent_values(self, points: Array) -> Array:
        """Return the latent numbers for points of shape (draws, size)."""
        values = self.starts[:, 0] + self.starts[:, 1] * points[:, : len(self.starts)]
        for k, latent in enumerate(self.priors.latents):
            values[:, k] = latent.constrain(values[:, k])
        return values

    def solve(self, points: Array, xi_0: Array) -> tuple[Array, Array]:
        """Return the latent values and v, for shapes (draws, size) and (draws, d + m)."""
        axes, mixture = self.axes, self.target.likelihood.mixture
        values = self.priors.normalised(self.latent_values(points))
        inputs = np.column_stack([values[:, self.positions[:-1]], np.ones(len(points))])
        v, excess = inputs @ self.to_v.T, np.zeros((len(points), 1))
        if law := mixture.scale_law:
            excess = np.expm1(-2 * log_kappa_at(points[:, -1:], kappa_axis(law), np.sqrt)[0])
        variance = 1 / (1 + excess * axes.shares)
        mean = -excess * variance * (v[:, : mixture.rank] @ axes.free[: mixture.rank])
        z = mean + np.sqrt(variance) * xi_0[:, : variance.shape[1]]
        if self.rows:
            s = np.sqrt(np.column_stack([row.sd(values) for row in self.rows]) ** 2 + self._floors)
            r = inputs @ self.to_misfits.T - z @ self.to_rows.T - s * xi_0[:, variance.shape[1] :]
            cov = (self.to_rows * variance[:, None]) @ self.to_rows.T
            cov += s[:, None] ** 2 * np.eye(len(self.rows))
            z += variance * (np.linalg.solve(cov, r[..., None])[..., 0] @ self.to_rows)
        return values, v + z @ axes.free.T


def _prior_start(latent: Latent) -> tuple[float, float]:
    """Centre a latent number on its prior, on a scale at which no chain starts far out."""
    with np.errstate(divide="ignore"):
        low, high = latent.unconstrain(latent.quantile(_ONE_SD))
    if np.isinf([latent.lower, latent.upper]).all():
        return (low + high) / 2, (high - low) / 2
    if not np.isfinite(high - low):  # nearly all of its mass is at a bound
        return 0.0, 1.0
    scale = min((high - low) / 2, 1.0)
    return max((low + high) / 2, high - 3 * scale), scale


def _start(latent: Latent, estimate: float, sd: float) -> tuple[float, float]:
    """Centre it on the data's estimate instead, if that is possible and more precise."""
    centre, scale = _prior_start(latent)
    if latent.lower < estimate - sd < estimate + sd < latent.upper:
        low, high = np.sort(latent.unconstrain(np.array([estimate - sd, estimate + sd])))
        if (high - low) / 2 < scale:
            return (low + high) / 2, (high - low) / 2
    return centre, scale
