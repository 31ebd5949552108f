"""Signs that NUTS has not converged, each with its remedy."""

import numpy as np

from bayes_psc._results.tables import convergence_table
from freq_psc._common.types import Array

# As advised by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization,
# folding, and localization: an improved R-hat for assessing convergence of MCMC".
MAX_R_HAT = 1.01
MIN_ESS = 400


def convergence_problems(draws: Array, names: list[str], stats: dict[str, Array]) -> list[str]:
    """Check draws of shape (chains, draws, names). Independent draws have no `stats`."""
    if not stats:
        return []
    problems = []
    if count := int(np.sum(stats["diverging"])):
        problems.append(
            f"NUTS diverged in {count} draws. Raise target_accept toward 0.99, or tighten the "
            "priors."
        )
    table = convergence_table(draws, names)
    if table["r_hat"].max() > MAX_R_HAT:
        problems.append(
            f"The chains disagree on {table['r_hat'].idxmax()} (R-hat {table['r_hat'].max():.3f}). "
            'Raise tune and draws, or use sampler="exact" where it applies.'
        )
    if table["ess_bulk"].min() < MIN_ESS:
        problems.append(
            f"{table['ess_bulk'].idxmin()} has {table['ess_bulk'].min():.0f} effective draws, and "
            f"{MIN_ESS} are advised. Raise draws."
        )
    return problems
