"""`simulate`, and the simulation designs of Ding and Lu (2017)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pstrat.datasets.own_trial import OwnTrial, covariates, drawn_strata, trial_frame
from pstrat.datasets.protocol import finite_number
from pstrat.errors import PStratError, checks_keywords, choose
from pstrat.limits import MAX_SIMULATED_ROWS, within
from pstrat.numerics.tracing import Array


@checks_keywords
def simulate(
    design: str = "monotone",
    n: int = 500,
    *,
    outcome: str = "normal",
    theta: float = 0.0,
    rng: Any = None,
    complier: float | None = None,
    always: float = 0.0,
    effect: float | Mapping[str, float] = 0.0,
    stratum: str | None = None,
    baseline: float | None = None,
    r2: float = 0.0,
    strata_slope: float = 0.0,
    treated: float = 0.5,
    cluster_size: int = 1,
    icc: float = 0.0,
    blocks: int | None = None,
    block_r2: float = 0.0,
    truncated: bool = False,
) -> pd.DataFrame:
    """Draw a randomized trial, from one of the paper's designs or from your own.

    In the paper's designs, principal ignorability holds given ``x1`` to ``x5``. Without ``x5`` it
    fails, unless `theta` is 0.

    Pass `complier` for a trial of your own, which the options after it describe. There ``x1``
    predicts the strata, ``x1`` and ``x2`` predict the outcome equally, and the other covariates
    are noise. Principal ignorability holds given ``x1``. The exclusion restriction holds too, if
    only the compliers have an effect.

    Parameters
    ----------
    design : {"monotone", "strong"}
        Three strata, or under strong monotonicity compliers and never-takers alone.
    n : int
        The number of rows.
    outcome : {"normal", "bernoulli", "quadratic"}
        "quadratic", for the paper's designs, adds the squares of ``x1`` to ``x4`` to the normal
        outcome. In your own trial, a normal outcome has a variance of 1 apart from the effects.
    theta : float
        In the paper's designs, the coefficient of ``x5`` in the principal scores.
    rng : int or numpy.random.Generator, optional
        The seed.
    complier, always : float
        The shares of these strata in the population. The rest are ``never``.
    effect : float or dict
        The average effect in `stratum`, or a dict by stratum; a stratum that is left out has
        none. For a "bernoulli" outcome it is a risk difference.
    stratum : {"complier", "always", "never"}, optional
        The stratum that `effect` and `baseline` describe. By default it is ``complier``, or under
        truncation ``always``.
    baseline : float, optional
        That stratum's mean under control. By default it is 0, or a risk of 0.5.
    r2 : float
        The share of the outcome's variance that a linear model in the covariates explains. For a
        "bernoulli" outcome this, `icc` and `block_r2` hold where the risk is `baseline`.
    strata_slope : float
        How well the covariates predict the strata: the log odds ratio, for one standard deviation
        of ``x1``, of complier against never and of always against complier. At 0 they do not, at
        1 they do moderately, and at 20 almost perfectly.
    treated : float
        The share that is assigned to treatment, within each block if there are blocks.
    cluster_size : int
        Above 1, clusters of this size are randomized. The last one takes the rows that remain.
    icc : float
        The share of the outcome's variance that lies between clusters of one block. The
        covariates and the strata are not clustered.
    blocks : int, optional
        The number of blocks, as equal as can be, within which patients or clusters are
        randomized. ``n // 2`` gives pairs of patients.
    block_r2 : float
        The share of the outcome's variance that lies between blocks.
    truncated : bool
        Whether the outcome is missing where S = 0, as after death. The compliers are then those
        who survive only if treated.

    Returns
    -------
    DataFrame
        What a trial shows: the normal covariates ``x1`` to ``x4``, the binary ``x5``, ``z``,
        ``s``, ``y``, and any ``cluster`` and ``block``. And what it hides: ``stratum``, and the
        potential outcomes ``y1`` and ``y0``.

    See Also
    --------
    pstrat.power : The sample size for a trial that is described by the same options.
    pstrat.datasets.flu_shot.load, pstrat.datasets.swog.load : Two fixed simulated trials.

    Examples
    --------
    >>> import pstrat
    >>> trial = pstrat.datasets.simulate("strong", 100_000, rng=1)
    >>> (trial.y1 - trial.y0).groupby(trial.stratum, observed=True).mean().round(1).to_dict()
    {'complier': 1.0, 'never': -1.0}

    A trial of 40 clinics, in which treatment lowers the compliers' risk from 30% to 20%:

    >>> trial = pstrat.datasets.simulate(
    ...     n=800,
    ...     complier=0.6,
    ...     outcome="bernoulli",
    ...     baseline=0.3,
    ...     effect=-0.1,
    ...     cluster_size=20,
    ...     icc=0.02,
    ...     rng=1,
    ... )
    >>> trial.groupby("z")["cluster"].nunique().tolist()
    [20, 20]
    """
    strong = choose("design", design, ("monotone", "strong")) == "strong"
    binary = choose("outcome", outcome, ("normal", "bernoulli", "quadratic")) == "bernoulli"
    n, generator = within("n", n, 2, MAX_SIMULATED_ROWS), np.random.default_rng(rng)
    theta = finite_number("theta", int(theta) if isinstance(theta, bool) else theta)
    own = OwnTrial(
        complier=complier,
        always=always,
        effect=effect,
        stratum=stratum,
        baseline=baseline,
        r2=r2,
        strata_slope=strata_slope,
        treated=treated,
        cluster_size=cluster_size,
        icc=icc,
        blocks=blocks,
        block_r2=block_r2,
        truncated=truncated,
    )
    if complier is None:
        _refuse_own_options(own)
        return _papers_trial(n, strong, outcome, theta, generator)
    if theta or outcome == "quadratic":
        option = "theta=" if theta else 'outcome="quadratic"'
        raise PStratError(
            f"{option} belongs to the paper's designs, and complier= asks for your own. Leave one "
            "of them out."
        )
    if strong and finite_number("always", always):
        raise PStratError('The design "strong" has no stratum always. Leave one of them out.')
    return own.draw(n, binary, generator)


def _refuse_own_options(own: OwnTrial) -> None:
    for name, default in vars(OwnTrial()).items():
        if not np.array_equal(getattr(own, name), default):
            raise PStratError(
                f"{name}= describes a trial of your own, and the paper's designs are fixed. Pass "
                "complier=, the compliers' share, too."
            )


def _papers_trial(
    n: int, strong: bool, outcome: str, theta: float, generator: np.random.Generator
) -> pd.DataFrame:
    x, binary = covariates(n, generator), outcome == "bernoulli"
    stratum = drawn_strata(special.softmax(_log_odds(x, strong, theta), axis=0), generator)
    shifts = np.array(_SHIFTS[strong, binary])[:, stratum]
    if binary:
        y1, y0 = (generator.random((2, n)) < special.expit(0.3 * x.sum(axis=1) + shifts)) * 1
    else:
        squares = (x[:, :4] ** 2).sum(axis=1) if outcome == "quadratic" else 0.0
        y1, y0 = x.sum(axis=1) + squares + shifts + generator.standard_normal((2, n))
    return trial_frame(x, generator.permutation(n) % 2, stratum, y1, y0)


#: By (strong, binary): what each stratum adds to Y(1), and to Y(0); log odds when binary.
_SHIFTS = {
    (True, False): [[3, 1, 1], [2, 2, 2]],
    (True, True): [[1, 0, 0], [0.5, 0.5, 0.5]],
    (False, False): [[4, 4, 3], [1, 2, 1]],
    (False, True): [[-0.25, -0.25, 0], [0.25, 0, 0.25]],
}


def _log_odds(x: Array, strong: bool, theta: float) -> Array:
    first, second = x @ [0.5, 0.5, 1, 1, theta], x @ [1, 1, 0.5, 0.5, theta]
    zero = np.zeros(len(x))
    return np.array([first, zero - np.inf, zero] if strong else [zero, first + 0.25, second - 0.25])
