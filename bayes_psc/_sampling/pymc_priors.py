"""Reading a user's PyMC distributions as `LatentPriors`, with no compiling. This loads PyMC.

What cannot be read so, such as a mixture or a third level of priors, raises `NotImplementedError`,
and PyTensor then compiles the model.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Cast, Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from bayes_psc._graph.user_priors import Copier, shape_of
from bayes_psc._likelihood.mixture import NORMAL_DOF
from bayes_psc._priors.families import is_distribution
from bayes_psc._priors.resolved import Native
from bayes_psc._sampling.latent_priors import NONE, Family, Latent, LatentPriors, PriorRow, Term
from freq_psc._common.types import Array, IntArray

Scalar = TypeVar("Scalar", bound=np.generic)
_INF = np.inf
# From each distribution's name and parameters, as PyTensor holds them.
_LATENTS: dict[str, Callable[..., Latent]] = {
    "normal": lambda mu, sigma: Latent(Family.STUDENT, NORMAL_DOF, mu, sigma, -_INF),
    "t": lambda nu, mu, sigma: Latent(Family.STUDENT, nu, mu, sigma, -_INF),
    "cauchy": lambda alpha, beta: Latent(Family.STUDENT, 1.0, alpha, beta, -_INF),
    "halfnormal": lambda low, sigma: Latent(Family.STUDENT, NORMAL_DOF, low, sigma, low),
    "halfstudentt": lambda nu, sigma: Latent(Family.STUDENT, nu, 0.0, sigma),
    "halfcauchy": lambda beta: Latent(Family.STUDENT, 1.0, 0.0, beta),
    "truncated_normal": lambda *given: Latent(Family.STUDENT, NORMAL_DOF, *given),
    "exponential": lambda scale: Latent(Family.GAMMA, 1.0, scale),
    "gamma": lambda shape, scale: Latent(Family.GAMMA, shape, scale),
    "invgamma": lambda shape, scale: Latent(Family.INVERSE_GAMMA, shape, scale),
    "lognormal": lambda mu, sigma: Latent(Family.LOG_NORMAL, mu, sigma),
    "beta": lambda a, b: Latent(Family.BETA, a, b, upper=1.0),
    "uniform": lambda lower, upper: Latent(Family.UNIFORM, lower=lower, upper=upper),
}
# Those whose last two parameters are a location and a scale, which may have hyperpriors.
_STANDARD: dict[str, Callable[..., Latent]] = {
    "normal": lambda: _LATENTS["normal"](0.0, 1.0),
    "t": lambda nu: _LATENTS["t"](nu, 0.0, 1.0),
    "cauchy": lambda: _LATENTS["cauchy"](0.0, 1.0),
    "laplace": lambda: Latent(Family.LAPLACE, lower=-_INF),
}


class PriorReader:
    """Adds users' priors to `priors`. No hyperprior can take the name of one of the `blocks`."""

    def __init__(self, priors: LatentPriors, blocks: Iterable[str]) -> None:
        self._priors, self._copier, self._model = priors, Copier(blocks), pm.Model(model=None)

    def add(self, native: Native) -> None:
        priors, size = self._priors, len(native.rows)
        with self._model:  # the copy is checked, and its hyperpriors are named, as in `post.model`
            prior = self._copier.prior(native.given, native.name, size)
        for hyperprior in self._copier.hyperpriors[len(priors.named) :]:
            shape = shape_of(hyperprior)
            latents = _latents(hyperprior, int(np.prod(shape)))
            priors.named[hyperprior.name] = np.reshape([*map(priors.add, latents)], shape)
        if not is_distribution(prior) or prior in self._copier.hyperpriors:
            raise NotImplementedError
        name = prior.owner.op.name
        if name == "dirichlet" and not priors.latents[priors.simplex]:
            concentration = _constant(_parameters(prior)[0], size)
            _require(bool((concentration > 0).all()))
            priors.add_dirichlet(native.rows, concentration)
        elif name in _STANDARD:
            *shapes, mean, scale = _parameters(prior)
            given = [self._terms(mean, size), self._terms(scale, size)]
            given += [_constant(shape, size).tolist() for shape in shapes]
            for row, centre, width, *rest in zip(native.rows, *given, strict=True):
                positive = width.position == NONE or priors.latents[width.position].lower >= 0
                _require(positive and 0 < width.constant < _INF and np.isfinite(centre.constant))
                priors.add_location_scale(row, _valid(_STANDARD[name](*rest)), centre, width)
        else:
            for row, latent in zip(native.rows, _latents(prior, size), strict=True):
                priors.rows.append(PriorRow(row, Term(1.0, priors.add(latent))))

    def _terms(self, parameter: TensorVariable, size: int) -> list[Term]:
        pairs = zip(*self._product(parameter, size), strict=True)
        return [Term(float(constant), int(position)) for constant, position in pairs]

    def _product(self, parameter: TensorVariable, size: int) -> tuple[Array, IntArray]:
        """Read a parameter as constants times latent numbers, each of shape (size,)."""
        if parameter in self._copier.hyperpriors:
            return np.ones(size), _spread(self._priors.named[parameter.name], size)
        if not _is_random(parameter):
            return _constant(parameter, size), np.full(size, NONE)
        op = parameter.owner.op
        _require(isinstance(op, DimShuffle) or isinstance(getattr(op, "scalar_op", 0), Cast | Mul))
        _require(sum(map(_is_random, parameter.owner.inputs)) == 1)
        constants, positions = zip(
            *(self._product(part, size) for part in parameter.owner.inputs), strict=True
        )
        return np.prod(constants, axis=0), np.max(positions, axis=0)


def _latents(distribution: TensorVariable, size: int) -> list[Latent]:
    """Read a distribution with constant parameters, entry by entry."""
    op, limits = distribution.owner.op, [np.full(size, -_INF), np.full(size, _INF)]
    if isinstance(op, TruncatedRV):
        op, (*given, lower, upper) = op.base_rv_op, _truncated_parameters(distribution)
        limits = [_constant(lower, size), _constant(upper, size)]
    else:
        _require(op.name in _LATENTS)
        given = _parameters(distribution)
    _require(op.name in _LATENTS)
    latents = []
    for low, high, *values in zip(*limits, *(_constant(one, size) for one in given), strict=True):
        latent = _LATENTS[op.name](*values)
        latent = replace(latent, lower=max(latent.lower, low), upper=min(latent.upper, high))
        latents.append(_valid(latent))
    return latents


def _truncated_parameters(distribution: TensorVariable) -> list[TensorVariable]:
    """Its inputs are the size, the parameters and the two limits, and random generators."""
    inputs = [one for one in distribution.owner.inputs if isinstance(one, TensorVariable)]
    base = distribution.owner.op.base_rv_op
    _require(hasattr(base, "ndims_params"))
    return inputs[-len(base.ndims_params) - 2 :]


def _valid(latent: Latent) -> Latent:
    """Leave impossible parameters, such as a negative scale, for PyMC's model to name."""
    with np.errstate(all="ignore"):
        _require(bool(latent.lower < latent.upper and np.isfinite(latent.quantile(np.array(0.5)))))
    return latent


def _parameters(distribution: TensorVariable) -> list[TensorVariable]:
    return list(distribution.owner.op.dist_params(distribution.owner))


def _is_random(variable: TensorVariable) -> bool:
    return any(map(is_distribution, ancestors([variable])))


def _constant(parameter: TensorVariable, size: int) -> Array:
    _require(not _is_random(parameter))
    values = parameter.data if hasattr(parameter, "data") else parameter.eval(mode="FAST_COMPILE")
    return _spread(np.asarray(values, dtype=float), size)


def _spread(values: NDArray[Scalar], size: int) -> NDArray[Scalar]:
    _require(values.size in (1, size))
    return np.broadcast_to(values.ravel(), size)


def _require(readable: bool) -> None:
    if not readable:
        raise NotImplementedError
