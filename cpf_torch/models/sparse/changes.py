"""Effects that change with time, for hazards that are not proportional.

The log hazard ratio is f_0(x) + c_1(t) f_1(x) + c_2(t) f_2(x). Each f is a SparseNet of its own. Each c is a
step with a mean square of 1 over the events: positive before a cut, and negative or zero after it. The second
splits one side of the first. A step is added only if the residuals favour it, so proportional hazards cost a
few score tests.
"""

import math
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor

from cpf_torch._utils.progress import progress_bar
from cpf_torch.models.sparse.fitting import MAX_STEPS, SparseFit, have_settled
from cpf_torch.models.sparse.prior import FOUND_ODDS, Prior
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.time_to_event import TimeToEvent, summed_information

MOST_CHANGES = 2  # steps in time. Each is a further fit, and two can rise and then fall
LEAST_ODDS = 30.0  # the Bayes factor that a further step needs: "very strong" on Jeffreys's scale
CHANGING_INPUTS = (1.0, 3.0, 10.0, 30.0)  # how many are expected to change, if any do: each as likely
MOST_CHANGING_SHARE = 0.25  # of the inputs, so that the prior stays sparse in a narrow table


class _Part:
    """The likelihood as a function of one f, with the others held where they are."""

    def __init__(self, windows: list[TimeToEvent], profile: list[float], others: list[Tensor]) -> None:
        self.windows = [each for each in zip(windows, profile, others, strict=True) if each[1]]

    def loss(self, eta: Tensor) -> Tensor:
        return torch.stack([window.loss(rest + c * eta) for window, c, rest in self.windows]).sum()

    def derivatives(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        parts = [(c, *window.derivatives(rest + c * eta)) for window, c, rest in self.windows]
        gradient = torch.stack([c * own for c, own, _ in parts]).sum(0)
        return gradient, torch.stack([c**2 * own for c, _, own in parts]).sum(0)

    def working_information(self, eta: Tensor, basis: Tensor) -> Tensor:
        return summed_information([(window, rest + c * eta, c**2) for window, c, rest in self.windows], basis)


class ChangingFit:
    """Adds steps in time to `main`, a finished fit of proportional hazards.

    Attributes:
        fits: f_0, f_1, ...
        profiles: Their c in each window between the outcome's `cuts`.
    """

    def __init__(self, main: SparseFit) -> None:
        self.fits = [main]
        is_plain = isinstance(main.likelihood, Outcome)  # then any design effect is in its weights
        self.outcome = cast(TimeToEvent, main.likelihood if is_plain else main.outcome)  # it has `cuts`
        self.windows = self.outcome.windows(self.outcome.cuts)
        self.profiles = [[1.0] * len(self.windows)]
        self.bounds = [0, len(self.windows)]  # the windows at which the stretches of constant effects start

    def eta(self) -> Tensor:
        """(N, windows)."""
        profiles = self.fits[0].z.new_tensor(self.profiles)
        return torch.cat([fit.eta() for fit in self.fits], 1) @ profiles

    def changing_inputs(self) -> list[int]:
        """The inputs whose effect changes, at odds that leave no real doubt."""
        sure, found = FOUND_ODDS / (1 + FOUND_ODDS), set()
        for fit in self.fits[1:]:
            found.update(fit.chosen[fit.curve_probability > sure].tolist())
            for product, probability in zip(fit.products, fit.product_probability.tolist(), strict=True):
                found.update(factor // 2 for factor in product if factor >= 0 and probability > sure)
        return sorted(found)

    def run(self, progress: bool, tolerance: float) -> None:
        while len(self.fits) <= MOST_CHANGES and (change := self._best_change()):
            bound, profile, expected = change
            main = self.fits[0]
            fit = SparseFit(main.z, self.outcome, main.curved, main.curve_search)
            # As many faint effects as in the main fit would add noise to every feature for the sake of a few.
            fit.prior = Prior(main.z, expected)
            self.fits.append(fit)
            self.profiles.append(profile)
            self.bounds = sorted([*self.bounds, bound])
            self._backfit(progress, tolerance)

    def _best_change(self) -> tuple[int, list[float], float] | None:
        """The window at which the likeliest step falls, its profile, and how many inputs it should involve."""
        main, eta = self.fits[0], self.eta() + self.fits[0].offset()
        steps = [(start, cut, end) for start, end in pairwise(self.bounds) for cut in range(start + 1, end)]
        # An effect that wears off is the commonest kind, and one step down to zero holds all of its evidence.
        steps += [(0, cut, cut) for start, cut, _ in steps if start == 0 and 2 * cut <= len(self.windows)]
        if not steps:
            return None
        parts = [window.derivatives(eta[:, k : k + 1]) for k, window in enumerate(self.windows)]
        gradient, expected = (torch.cat(each, 1) for each in zip(*parts, strict=True))
        events = expected.sum(0).cpu().clamp(min=1e-12)
        profiles = torch.stack([_step(events, *step) for step in steps])
        residuals = -gradient @ profiles.T.to(gradient) / math.sqrt(float(events.sum()) / len(eta))
        prior, n_inputs = Prior(main.z), main.z.shape[1]
        columns = residuals.to(main.z.dtype).split(1, 1)
        by_input = torch.stack([main.curve_search.log_evidence(own, prior) for own in columns]).double()

        # Each input changes or not, by itself, with one of a few probabilities.
        counts = by_input.new_tensor(CHANGING_INPUTS)[:, None, None]
        shares = (counts / n_inputs).clamp(max=MOST_CHANGING_SHARE)
        log_odds = torch.logaddexp((1 - shares).log(), shares.log() + by_input).sum(2)  # (shares, steps)
        if log_odds.logsumexp((0, 1)) - math.log(log_odds.numel()) < math.log(LEAST_ODDS):
            return None
        share, best = divmod(int(log_odds.argmax()), len(steps))
        return steps[best][1], profiles[best].tolist(), float(shares[share]) * n_inputs

    def _backfit(self, progress: bool, tolerance: float) -> None:
        """Step each f in turn, the newest first, until none moves."""
        starts = self.bounds[:-1]
        stretches = self.outcome.windows([self.outcome.cuts[start - 1] for start in starts[1:]])
        settled = False
        with progress_bar("Fitting changes with time", show=progress) as bar:
            for step in range(MAX_STEPS // 2):
                thorough = settled or step == 1
                for fit, profile in zip(self.fits[::-1], self.profiles[::-1], strict=True):
                    eta = self.eta() + self.fits[0].offset()
                    others = [eta[:, k : k + 1] - profile[k] * fit.eta() for k in starts]
                    fit.likelihood = _Part(stretches, [profile[k] for k in starts], others)
                    fit.step(thorough)
                settled = have_settled(self.fits, tolerance)
                bar.update()
                if settled and thorough:
                    break


def _step(events: Tensor, start: int, cut: int, end: int) -> Tensor:
    """Positive in the windows from `start`, and negative in any from `cut` up to `end`, so as to cancel."""
    profile = torch.zeros_like(events)
    profile[start:cut] = 1 / events[start:cut].sum()
    profile[cut:end] = -1 / events[cut:end].sum()
    return profile / (events @ profile.square() / events.sum()).sqrt()
