"""The posterior as a PyMC model in the coordinates of `coordinates.py`. This loads PyMC.

It has the density of the model that users see, up to a Jacobian and a constant. Every number is
data, so that one compiled model serves every fit of the same structure.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_psc._graph import variables as shared
from bayes_psc._graph.user_bridge import symbolic
from bayes_psc._graph.user_priors import Copier
from bayes_psc._labels import coordinates
from bayes_psc._likelihood.log_terms import normal_terms, student_terms
from bayes_psc._priors.families import is_distribution
from bayes_psc._priors.resolved import Native
from bayes_psc._sampling.coordinates import MOST_REWHITENED, Coordinates, whiten
from bayes_psc._sampling.kappa_axis import kappa_axis, log_kappa_at
from bayes_psc._sampling.target import Target
from freq_psc._common.linalg import whitener
from freq_psc._common.types import Array
from freq_psc.seam import moments as mc

OUTPUTS = ("fast_theta", "fast_errors", "fast_log_prior")  # the prefix keeps users' names free


@dataclass(frozen=True, eq=False)
class Whitened:
    """The model, and the names of the hyperparameters and users' variables to return."""

    model: pm.Model
    extras: list[str]


def whitened_model(target: Target) -> Whitened:
    """Build the model, apart from any that the user has open."""
    estimate = target.estimate
    coords = coordinates(estimate.panel, estimate.labels) if target.plan.extend else None
    with pm.Model(coords=coords, model=None) as model:
        builder = _WhitenedBuilder(target)
        theta = builder.parameters()
        builder.moments(theta)
        added = []
        if target.plan.extend is not None:
            shared.name_quantities(estimate, theta, _hold)
            added = shared.add_terms(target.plan.extend)
        densities = builder.log_priors + _users_densities(model, added)
        pm.Deterministic(OUTPUTS[2], sum(part.sum() for part in densities))
    variables = shared.unobserved(builder.copier.hyperpriors + added, model)
    return Whitened(
        model, shared.learned_names(target.plan) + [variable.name for variable in variables]
    )


def _users_densities(model: pm.Model, added: list[TensorVariable]) -> list[TensorVariable]:
    """Return the log densities of the PyMC priors and the added terms, with no Jacobian."""
    variables = [rv for rv in model.basic_RVs if not rv.name.startswith("fast_")]
    values = [model.rvs_to_values[rv] if rv in model.observed_RVs else rv for rv in variables]
    return [*map(pm.logp, variables, values), *(one for one in added if one in model.potentials)]


def _hold(name: str, values: Array) -> TensorVariable:
    model, name = pm.modelcontext(None), f"fast_{name}"
    if name not in model.named_vars:
        pm.Data(name, np.array(values, dtype=float, order="C"))
    return model[name]


class _WhitenedBuilder:
    """Adds the parts to the open model, in the order of its public methods.

    Attributes
    ----------
    held : list of (rows, values)
        x: combinations of theta that NUTS samples as they are.
    conditional : list of (rows, means, scales)
        Combinations that are normal given hyperparameters, and so can be whitened.
    """

    axes: Coordinates
    v: TensorVariable

    def __init__(self, target: Target) -> None:
        self.target, self.copier = target, Copier(target.estimate.labels)
        self.mixture, self.form = target.likelihood.mixture, symbolic(target.estimate.form)
        self.held: list[tuple[Array, TensorVariable]] = []
        self.conditional: list[tuple[Array, TensorVariable, TensorVariable]] = []
        self.log_priors: list[TensorVariable] = []
        self.log_kappa: TensorVariable | None = None

    def parameters(self) -> TensorVariable:
        """Add the free variables and the priors, and return theta."""
        target = self.target
        for native in target.plan.natives:
            self._native(native)
        for part in target.plan.learned:
            scales = shared.learned_scales(part, _hold)
            self.conditional.append((part.rows, pt.zeros(len(part.rows)), scales))
        if target.plan.extend and not any(one.name == "att" for one in target.plan.natives):
            self._hold_att()
        if law := self.mixture.scale_law:
            axis = _hold("kappa_axis", kappa_axis(law))
            self.log_kappa, jacobian, _ = log_kappa_at(pm.Flat("fast_kappa"), axis, pt.sqrt)
            pm.Potential("fast_kappa_jacobian", pt.log(jacobian))

        rows = np.vstack([rows for rows, _ in self.held]) if self.held else None
        self.axes = axes = whiten(target, rows)
        v = _hold("offset", axes.offset)
        if rows is not None:
            x = pt.concatenate([values for _, values in self.held])
            v = v + _hold("slopes", axes.slopes) @ (x - _hold("x_hat", rows @ target.centre))
        self.v = v + _hold("free", axes.free) @ self._z(v) if axes.free.size else v
        misfit = _hold("prior_offset", axes.prior_offset) + _hold("rows", axes.prior_rows) @ self.v
        self.log_priors.append(pm.Potential("fast_normal_priors", -pt.sum(misfit**2) / 2))
        theta = _hold("centre", target.centre) + _hold("basis", axes.basis) @ self.v
        return pm.Deterministic(OUTPUTS[0], theta)

    def moments(self, theta: TensorVariable) -> None:
        """Add the quasi-likelihood."""
        target, form = self.target, self.form
        estimate, standardiser = target.estimate, target.likelihood.standardiser
        if form.linear:
            errors = _hold("to_errors", self.axes.to_errors) @ self.v
        else:
            assert estimate.bread is not None
            data = shared.held_data(estimate, _hold)
            moments = mc.moments(form, data, theta, pt)
            departures = np.pad(target.plan.bias, ((0, 0), (self.mixture.rank, 0)))
            errors = _hold("from_moments", -standardiser.T @ estimate.bread) @ moments
            errors -= _hold("from_departures", standardiser.T @ departures) @ self.v
        pm.Potential("fast_moments", self._log_likelihood(errors))
        if target.likelihood.normal_factor.size:  # `fast_normal_priors` holds their density
            normal = self.v[self.mixture.rank :][target.normal_errors]
            self.log_priors.append(normal**2 / 2)
            errors = pt.concatenate([errors, normal])
        pm.Deterministic(OUTPUTS[1], errors)
        if form.link != "linear":
            from_residuals = _hold("from_residuals", (estimate.influence @ standardiser).T)
            factor = _hold("factor", target.likelihood.factor)
            jacobian = shared.log_jacobian(form, data, theta, from_residuals, factor)
            pm.Potential("fast_moment_jacobian", jacobian)

    def _native(self, native: Native) -> None:
        size = len(self.target.centre)
        prior, rows = shared.native_prior(native, self.copier, _hold), native.rows
        if is_distribution(prior) and prior.owner.op.name == "normal" and size <= MOST_REWHITENED:
            mean, scale = prior.owner.op.dist_params(prior.owner)
            self.conditional.append((rows, mean * pt.ones(len(rows)), scale * pt.ones(len(rows))))
        else:
            self.held.append((rows, shared.register(prior, f"prior_of_{native.name}")))

    def _hold_att(self) -> None:
        """Sample `att` as it is, so that a sharp term on it narrows one axis and bends none."""
        target, gradient = self.target, self.target.estimate.att_gradient
        taken = [target.plan.rows[target.plan.sd == 0], *(rows for rows, _ in self.held)]
        rows = np.vstack([*taken, gradient]) @ target.likelihood.factor
        if whitener(rows.T).shape[1] == len(rows) < self.mixture.rank:
            sd = np.sqrt(rows[-1] @ self.mixture.mean_scale @ rows[-1])
            scaling = _hold("att_scaling", np.array([gradient @ target.centre, sd]))
            self.held.append(
                (gradient[None], scaling[0] + scaling[1] * pm.Flat("fast_att", shape=1))
            )

    def _z(self, v: TensorVariable) -> TensorVariable:
        """Return z as a function of the sampled u, and add that function's Jacobian."""
        axes, size = self.axes, self.axes.free.shape[1]
        u = pm.Flat("fast_u", shape=size)
        # z's log density is -precision z^2 / 2 - linear z.
        precision, linear = pt.ones(size), pt.zeros(size)
        if self.log_kappa is not None:
            excess = pt.expm1(-2 * self.log_kappa)
            precision = 1 + excess * _hold("shares", axes.shares)
            linear = excess * (
                _hold("cross_terms", axes.free.T @ axes.to_errors.T @ axes.to_errors) @ v
            )
        if self.conditional:
            return self._given_scales(u, v, precision, linear)
        if self.log_kappa is not None:
            pm.Potential("fast_jacobian", -pt.log(precision).sum() / 2)
            return u / pt.sqrt(precision) - linear / precision
        if self.target.exact_obstacle is not None:
            return u
        powers, room = _hold("stretch", axes.stretch), size + pt.sum(u**2)
        growth = powers * pt.log(room / (2 * size))
        pm.Potential("fast_jacobian", growth.sum() + pt.log1p(2 * pt.sum(powers * u**2) / room))
        return u * pt.exp(growth)

    def _given_scales(
        self,
        u: TensorVariable,
        v: TensorVariable,
        precision: TensorVariable,
        linear: TensorVariable,
    ) -> TensorVariable:
        """Whiten again for the priors' current scales, which removes their funnel."""
        axes, (parts, means, sizes) = self.axes, zip(*self.conditional, strict=True)
        on_theta = np.vstack(parts)
        on_v, scales = on_theta @ axes.basis, pt.concatenate(sizes)
        rows = _hold("conditional_rows", on_v @ axes.free)
        # The floor, a millionth of what the data resolve, keeps the factorisation stable.
        scales = pt.sqrt(scales**2 + 1e-12 * pt.sum(rows**2, axis=1))
        gaps = _hold("conditional_centre", on_theta @ self.target.centre) - pt.concatenate(means)
        rows, gaps = rows / scales[:, None], (gaps + _hold("conditional_on_v", on_v) @ v) / scales
        root = pt.linalg.cholesky(pt.eye(axes.free.shape[1]) * precision + rows.T @ rows)
        centre = pt.linalg.solve_triangular(root, gaps @ rows + linear, lower=True)
        z = pt.linalg.solve_triangular(root.T, u - centre, lower=False)
        pm.Potential("fast_jacobian", -pt.log(pt.diagonal(root)).sum())
        densities = -((gaps + rows @ z) ** 2) / 2 - pt.log(scales)
        pm.Potential("fast_conditional_priors", densities.sum())
        # Power-scaling is for the top-level priors, which a learned scale's rows are not.
        if count := len(on_theta) - sum(len(part.rows) for part in self.target.plan.learned):
            self.log_priors.append(densities[:count])
        return z

    def _log_likelihood(self, errors: TensorVariable) -> TensorVariable:
        mixture = self.mixture
        if self.log_kappa is not None and (law := mixture.scale_law):
            table = _hold("kappa_law", np.array([law.centres, law.widths, law.log_heights]))
            log_prior = pt.logsumexp(normal_terms(self.log_kappa, table[0], table[1], table[2]))
            squares = pt.sum(errors**2) * pt.exp(-2 * self.log_kappa)
            return log_prior - errors.shape[0] * self.log_kappa - squares / 2
        dof = _hold("dof", np.array([mixture.dof]))[0]
        products = (errors[:, None] * errors[None]).ravel()
        distances = _hold("precisions", mixture.precisions) @ products
        constants = _hold("log_constants", mixture.log_constants)
        return pt.logsumexp(student_terms(distances, constants, dof, mixture.rank, pt.log1p))
