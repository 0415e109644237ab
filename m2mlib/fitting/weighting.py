"""Lay out a fit's options for the weights as the arrays that the compiled loop takes."""

import numpy as np

from .. import simplex
from ..checks import Array
from ..compiled.weights import BASIS, PLAIN, SIMPLEX, Weighting
from ..model.model import Model
from ..model.priors import Entropy, GaussianProcess
from .settings import Settings

WEIGHT_FLOOR = 1e-13  # of the mean starting weight, so that it does not depend on the units
_ISOTHERMAL_PRECISION = 1e-2  # leaves that part of a smooth prior nearly free
_STIFF_STEPS = 10  # the prior's pull takes at least this many steps to act, and so stays stable


def pack_weighting(model: Model, settings: Settings) -> Weighting:
    """How the weights of `model` are to move."""
    rows, prior = model.particles.rows, settings.weight_prior
    floor, no_rows, no_terms = WEIGHT_FLOOR * rows.mean(axis=1), np.zeros((0, 0)), np.zeros(0)
    weighting = Weighting(
        mode=PLAIN,
        real=rows.shape[1],
        floor=floor,
        mu=0.0,
        reference=no_rows,
        memory=0.0,
        smoothed=np.zeros(rows.shape) if settings.smoothing == "force" else no_rows,
        totals=rows.sum(axis=1),
        y=no_rows,
        basis=no_rows,
        metric=no_rows,
        coefficients=no_terms,
        precision=no_terms,
        force=no_terms,
        change=no_terms,
    )
    if isinstance(prior, Entropy):
        reference = rows if prior.reference is None else prior.reference + 0 * rows
        weighting = weighting._replace(mu=prior.mu, reference=np.maximum(reference, floor[:, None]))
    if settings.fixed_total:
        y = np.array([simplex.from_weights(row) for row in rows])
        weighting = weighting._replace(mode=SIMPLEX, y=y)
    if isinstance(prior, GaussianProcess):
        isothermal, smooth = model.geometry.log_weight_basis(model, prior)
        basis = np.vstack([*isothermal, *smooth])
        coefficients, force, change = np.zeros((3, len(basis)))
        weighting = weighting._replace(
            mode=BASIS,
            basis=basis,
            metric=np.eye(len(basis)),
            coefficients=coefficients,
            precision=np.repeat([_ISOTHERMAL_PRECISION, 1.0], [len(isothermal), len(smooth)]),
            force=force,
            change=change,
        )
    return weighting


def renew_metric(weighting: Weighting, w: Array, settings: Settings) -> None:
    """Make a step within the basis suit the present weights `w`, even where they are tiny."""
    overlap = weighting.basis * w[: weighting.real] @ weighting.basis.T
    stiff = _STIFF_STEPS * settings.eps * settings.dt * np.diag(weighting.precision)
    weighting.metric[:] = np.linalg.inv(overlap + stiff)
