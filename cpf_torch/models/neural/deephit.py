"""DeepHit: a network for the joint distribution of the cause and a discretised time."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.models.learners import refusal
from cpf_torch.models.neural.event_network import EventNetwork
from cpf_torch.models.neural.network import HIDDEN, NetworkOptions
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.losses import deephit_likelihood, deephit_ranking


class DeepHit(EventNetwork):
    """DeepHit on batches `(x, time, event)`. M is one cause's cumulative incidence.

    It takes weights, unless it has a ranking loss, and refuses entry times and strata.

    Args:
        n_inputs: The number of columns of x.
        hidden: The widths of the hidden layers.
        n_causes: `event` is 0 for a censored row, and otherwise from 1 to this.
        cuts: The number of time intervals, cut at quantiles of the training times, or their right ends.
        ranking_weight: The weight of the ranking loss, which is added to the likelihood's.
        ranking_sigma: The scale of the ranking loss.
        **options: Those of `Network`, such as `dropout`, `l1`, `learning_rate` and `seed`.

    Raises:
        InputError: If a setting is not valid.

    References:
        Lee C, Zame WR, Yoon J, van der Schaar M (2018). DeepHit: a deep learning approach to survival
        analysis with competing risks. Proceedings of the AAAI Conference on Artificial Intelligence 32,
        2314-2321.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> from cpf_torch.models.training import Schedule, train
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 3))
        >>> schedule = Schedule(batch_size=50, patience=5, validation_fraction=0.2, max_epochs=20)
        >>> outcome = cpf_torch.CompetingRisks(rng.exponential(size=200), np.where(X[:, 0] > 0, 1, 2))
        >>> model = DeepHit(3, hidden=[8], cuts=5, learning_rate=0.05, seed=0)
        >>> record = train(model, X, outcome, schedule, seed=0)
        >>> unlikely, likely = model.predict([[-2, 0, 0], [2, 0, 0]], times=[3.0], cause=1)
        >>> bool(unlikely < 0.5 < likely)
        True
    """

    more_causes = "Number the causes from 1, and set n_causes to match."

    def __init__(
        self,
        n_inputs: int,
        hidden: Sequence[int] = HIDDEN,
        *,
        n_causes: int = 2,
        cuts: int | Sequence[float] = 20,
        ranking_weight: float = 0.0,
        ranking_sigma: float = 0.1,
        **options: Unpack[NetworkOptions],
    ) -> None:
        causes, checked = whole_number("n_causes", n_causes), _checked_cuts(cuts)
        intervals = checked if isinstance(checked, int) else len(checked)
        super().__init__(n_inputs, hidden, causes * intervals, True, **options)
        self.n_causes = causes
        self._record_settings(
            n_causes=causes,
            cuts=checked,
            ranking_weight=real_number("ranking_weight", ranking_weight),
            ranking_sigma=real_number("ranking_sigma", ranking_sigma, positive=True),
        )

    @property
    def cuts(self) -> Tensor:
        """The right end of each interval. Where times are tied, some intervals may be empty."""
        return self._recall("cuts", "prepare(time, event)")

    def before_training(self, outcome: Outcome) -> None:
        super().before_training(outcome)
        self.fitted["cause"] = torch.tensor(getattr(outcome, "cause_code", 1))

    @cpu_by_default()
    def prepare(self, *targets: ArrayLike | Tensor) -> None:
        super().prepare(*targets)
        time, cuts = self._checked(targets)[0], self.hparams["cuts"]
        if isinstance(cuts, int):
            cuts = np.quantile(time.numpy(), np.arange(1, cuts + 1) / cuts)
        self.fitted["cuts"] = torch.tensor(cuts, dtype=torch.float64)

    def encode(self, *targets: Tensor) -> tuple[Tensor, ...]:
        time, event = targets
        cuts, time = self.cuts.to(time.device), time.double().contiguous()
        # An event falls in (previous cut, cut]. Any other row counts for the intervals that it outlived.
        event = event.long() * (time <= cuts[-1])
        outlived = torch.searchsorted(cuts, time, right=True) - 1
        return torch.where(event > 0, torch.searchsorted(cuts, time), outlived), event

    def criterion(self, output: Tensor, *encoded: Tensor, weights: Tensor | None = None) -> Tensor:
        (interval, event), logits = encoded, output.unflatten(-1, (self.n_causes, -1))
        loss = deephit_likelihood(logits, interval, event, weights)
        if weight := self.hparams["ranking_weight"]:
            loss = loss + weight * deephit_ranking(logits, interval, event, self.hparams["ranking_sigma"])
        return loss

    def check_design(self, parts: Iterable[str]) -> None:
        parts = list(parts)
        super().check_design(parts)
        if "weights" in parts and self.hparams["ranking_weight"]:
            raise refusal("DeepHit's ranking loss", "weights")

    def eta(self, x: Any, outcome: Outcome) -> Tensor:
        return self.predict(x).mean(1, keepdim=True)  # a risk score is all that concordance needs

    @cpu_by_default()
    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        """`cause` defaults to the cause of interest of the outcome that `train` was given, or else to 1."""
        cause = int(self.fitted.get("cause", 1)) if cause is None else whole_number("cause", cause)
        if cause > self.n_causes:
            raise InputError(f"cause must be from 1 to {self.n_causes}, not {cause}.")
        ends, chosen = self.cuts[:, None], self._times(times)
        starts = torch.cat([ends.new_zeros(1, 1), ends[:-1]])
        elapsed = torch.where(chosen >= ends, 1, (chosen - starts) / (ends - starts)).nan_to_num().clamp(0, 1)
        return CumulativeIncidence(elapsed.to(next(self.parameters())), cause)


class CumulativeIncidence(nn.Module):
    """One cause's cumulative incidence from DeepHit's logits, linear in time between the cuts."""

    elapsed: Tensor  # (intervals, times): the share of each interval that has passed by each time

    def __init__(self, elapsed: Tensor, cause: int) -> None:
        super().__init__()
        self.register_buffer("elapsed", elapsed)
        self.cells = slice((cause - 1) * len(elapsed), cause * len(elapsed))

    def forward(self, logits: Tensor) -> Tensor:
        return nn.functional.pad(logits, (0, 1)).softmax(-1)[..., self.cells] @ self.elapsed.to(logits.dtype)


def _checked_cuts(cuts: Any) -> int | list[float]:
    if np.isscalar(cuts):
        return whole_number("cuts", cuts)
    ends = [real_number("Each of cuts", float(end)) for end in cuts]
    if not ends or ends != sorted(set(ends)):
        raise InputError(f"cuts must be a number of intervals or a list of increasing times, not {ends}.")
    return ends
