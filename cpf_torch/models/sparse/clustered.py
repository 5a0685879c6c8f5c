"""SparseNet for rows in clusters, which hold less evidence than as many independent rows.

Neither fit bears on the FDR, which the knockoffs keep. Taking the rows as independent would only cost power,
by fitting the clusters' noise.
"""

import torch
from torch import Tensor

from cpf_torch.models.sparse.fitting import RELATIVE_TOLERANCE, SparseFit
from cpf_torch.models.sparse.remainder import add_remainder
from cpf_torch.outcomes import Outcome

PROBES = 64  # inputs on which the design effect is measured
ROUNDS, FIRST_ROUNDS = 2, 8  # of the variances' update, at each step and before the first
LEAST_VARIANCE = 1e-4  # of the intercepts, on the scale of eta
STRETCH_VARIANCE = 0.25  # a priori, around 1
LEAST_STRETCH = 0.1  # effects of opposite sign between clusters must not wipe the fit out
NEWTON_STEPS = 3  # for the intercepts, from their last values


class ClusterSums:
    """An outcome's `cluster_sums`, with the codes that spread them back over the rows."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.codes = outcome, outcome.design.parts["cluster"]

    def __call__(self, values: Tensor) -> Tensor:
        return self.outcome.cluster_sums(values)


class TemperedFit(SparseFit):
    """Takes the rows as independent, and divides their log likelihood by the design effect."""

    def __init__(self, z: Tensor, outcome: Outcome, curved: Tensor) -> None:
        self.design_effect = design_effect(z, outcome)
        super().__init__(z, outcome, curved)

    def _likelihood_at(self, eta: Tensor) -> Outcome:
        likelihood = self.outcome.noise_model(eta, self.parameters * self.design_effect)
        return likelihood.tempered(1 / self.design_effect)


def design_effect(z: Tensor, outcome: Outcome) -> float:
    """The variance of an input's score with the clusters over its variance without: 2 if every row is there twice.

    It is measured before the fit, since a fit to the clusters' noise would hide it. The mean over the inputs
    leans towards the large ones, which are those that would be overfitted.
    """
    eta = outcome.null_eta().expand(len(z), -1)
    gradient = outcome.noise_model(eta).derivatives(eta)[0]
    scores = z[:, :: -(-z.shape[1] // PROBES), None] * gradient[:, None]
    by_row, by_cluster = (each.square().sum((0, 2)) for each in (scores, outcome.cluster_sums(scores)))
    ratios = by_cluster / by_row.clamp(min=1e-300)
    return max(1.0, float(ratios.square().sum() / ratios.sum().clamp(min=1e-300)))


class RandomIntercepts:
    """The likelihood of eta + u, at the best u, where each cluster's u is normal with mean 0 and `variance`.

    This is the penalised quasi-likelihood of Breslow and Clayton (1993, Approximate inference in generalized
    linear mixed models, JASA 88, 9-25). `effects` (G, 1) holds the u to start from. For a time to an event u is a
    log frailty, and the curvature is taken as that of Poisson counts, which bounds it.
    """

    def __init__(self, rows: Outcome, sums: ClusterSums, variance: Tensor, effects: Tensor) -> None:
        self.rows, self.sums, self.variance, self.effects = rows, sums, variance, effects

    def best_effects(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The clusters' u given eta, and the precision of each."""
        effects = self.effects
        for _ in range(NEWTON_STEPS):
            gradient, curvature = self.rows.derivatives(eta + effects[self.sums.codes])
            precision = self.sums(curvature) + 1 / self.variance
            step = (self.sums(gradient) + effects / self.variance) / precision
            effects = effects - step.clamp(-2, 2)  # a logit's curvature says little farther away
        return effects, precision

    def loss(self, eta: Tensor) -> Tensor:
        effects = self.best_effects(eta)[0]
        return self.rows.loss(eta + effects[self.sums.codes]) + effects.square().sum() / (2 * self.variance)

    def _at_best(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        effects, precision = self.best_effects(eta)
        return *self.rows.derivatives(eta + effects[self.sums.codes]), precision

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the diagonal of the Hessian."""
        gradient, curvature, precision = self._at_best(eta)
        return gradient, curvature * (1 - curvature / precision[self.sums.codes])

    def _parts(self, eta: Tensor, basis: Tensor) -> Tensor:
        """(N + G, m): the deviations within clusters, then the clusters' means, each scaled by its precision."""
        _, curvature, precision = self._at_best(eta)
        totals = self.sums(curvature).clamp(min=1e-12)
        shares = (curvature / totals[self.sums.codes]).to(basis.dtype)
        means, weights = self.sums(shares * basis), (totals / precision / self.variance).to(basis.dtype)
        within = (basis - means[self.sums.codes]) * curvature.sqrt().to(basis.dtype)
        return torch.cat([within, (means - weights.T @ means / weights.sum()) * weights.sqrt()])

    def working_information(self, eta: Tensor, basis: Tensor) -> Tensor:
        parts = self._parts(eta, basis)
        return (parts.T @ parts)[None]

    def line_information(self, eta: Tensor, z: Tensor) -> Tensor:
        """(inputs,): the diagonal of `working_information`."""
        return torch.cat([self._parts(eta, block).square().sum(0) for block in z.split(256, 1)])


class RandomInterceptFit(SparseFit):
    """Gives each cluster an intercept, so that an effect is judged mostly by the changes within clusters."""

    def __init__(self, z: Tensor, outcome: Outcome, curved: Tensor) -> None:
        self.sums = ClusterSums(outcome)
        self.cluster_effects = z.new_zeros(outcome.n_clusters, 1, dtype=torch.float64)
        self.variance = self.cluster_effects.new_full((), 0.5)
        self.cluster_parameters, self.rounds = 0.0, FIRST_ROUNDS
        super().__init__(z, outcome, curved)
        self.rounds = ROUNDS

    def _likelihood_at(self, eta: Tensor) -> RandomIntercepts:
        """Schall's update (1991, Estimation in generalized linear models with random effects, Biometrika 78,
        719-727): each variance is a sum of squares over its effective degrees of freedom."""
        for _ in range(self.rounds):
            parameters = self.parameters + self.cluster_parameters
            rows = self.outcome.noise_model(eta + self.cluster_effects[self.sums.codes], parameters)
            likelihood = RandomIntercepts(rows, self.sums, self.variance, self.cluster_effects)
            self.cluster_effects, precision = likelihood.best_effects(eta)
            self.cluster_parameters = max(float((1 - 1 / (precision * self.variance)).sum()), 1e-6)
            squares = self.cluster_effects.square().sum()
            self.variance = (squares / self.cluster_parameters).clamp(min=LEAST_VARIANCE)
        self.intercepts = RandomIntercepts(rows, self.sums, self.variance, self.cluster_effects)
        return self.intercepts

    def scale_to_new_clusters(self) -> None:
        """Stretch the fit to predict a cluster whose intercept is unknown. No feature's rank changes.

        Effects between clusters are often larger than those within, which measurement error dilutes.
        """
        gradient, curvature = self.outcome.noise_model(self.eta()).derivatives(self.eta())
        index = self.terms - (curvature * self.terms).sum() / curvature.sum()
        scores = self.sums(gradient * index)
        precision = (curvature * index.square()).sum().clamp(min=1e-12)
        error = scores.square().sum() / precision**2  # the sandwich variance of the stretch
        trust = STRETCH_VARIANCE / (STRETCH_VARIANCE + error)
        stretch = max(1 - float(trust * scores.sum() / precision), LEAST_STRETCH)
        self.intercept = self.intercept + (1 - stretch) * self.terms.mean(0)
        self.terms, self.single_effects = stretch * self.terms, stretch * self.single_effects

    def offset(self) -> Tensor:
        return self.cluster_effects[self.sums.codes].to(self.z.dtype)

    def _promise(self, residual: Tensor) -> Tensor:
        """The intercepts take up much of an input that varies little within clusters, so scale its score up."""
        eta = self.eta()
        of_rows = self.intercepts.derivatives(eta)[1].sum()
        efficiency = (self.intercepts.line_information(eta, self.z) / of_rows).clamp(min=1e-6)
        return self.curve_search.log_evidence(residual, self.prior, efficiency.rsqrt().to(self.z.dtype))

    def _fit_intercept(self, likelihood: object) -> None:
        """The clusters' intercepts have mean zero, so move theirs into the common one."""
        effects, precision = self.intercepts.best_effects(self.eta())
        shrinkage = 1 - 1 / (precision * self.variance)
        shift = (effects.sum(0) / shrinkage.sum().clamp(min=1e-12)).clamp(-1, 1)
        self.intercept = self.intercept + shift.to(self.z.dtype)
        self.cluster_effects = effects - shift * shrinkage


def independent_fit(z: Tensor, outcome: Outcome, curved: Tensor) -> SparseFit:
    """A fit, yet to run, that gives no cluster an intercept."""
    return (SparseFit if outcome.clusters is None else TemperedFit)(z, outcome, curved)


def fit_sparse(
    z: Tensor,
    outcome: Outcome,
    curved: Tensor,
    progress: bool,
    tolerance: float = RELATIVE_TOLERANCE,
    may_have_remainder: bool = False,
) -> SparseFit:
    """A finished fit. With clusters, it is the tempered one, or that with random intercepts if it finds more.

    Random intercepts gain much where an effect acts from row to row. They lose everything where it acts on the
    patient, and the rows only measure the patient's features with error.
    """
    fits = [independent_fit(z, outcome, curved)]
    if outcome.clusters is not None and outcome.n_outputs == 1 and _suits_intercepts(outcome):
        fits.append(RandomInterceptFit(z, outcome, curved))
    for fit in fits:
        fit.run(progress, tolerance)
    best = max(fits, key=lambda fit: fit.signal)
    if may_have_remainder:
        add_remainder(best)
    best.centre_on_the_mean()  # last, or the trees would take the shift for a misfit
    # Other outcomes are judged by their ranks, which a stretch leaves as they are.
    if isinstance(best, RandomInterceptFit) and outcome.is_least_squares:
        best.scale_to_new_clusters()
    return best


def _suits_intercepts(outcome: Outcome) -> bool:
    """Whether the outcome varies within clusters, and some cluster has the two events that a frailty needs."""
    sums, y = outcome.cluster_sums, outcome.targets[0].double()
    if sums(outcome.of_interest.long()).max() < 2:
        return False
    means = sums(y) / sums(torch.ones_like(y))
    return bool((y - means[outcome.clusters]).square().mean() > 1e-6 * y.var())
