"""DeepSurv: Cox's model with a network as the log hazard ratio."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.devices import callers_default, cpu_by_default
from cpf_torch._utils.foreign import has_trainer
from cpf_torch._utils.modes import evaluating
from cpf_torch.errors import InputError
from cpf_torch.models.neural.batches import Batch, checked_design
from cpf_torch.models.neural.event_network import EventNetwork
from cpf_torch.models.neural.network import HIDDEN, NetworkOptions
from cpf_torch.models.neural.read_ahead import can_read_ahead, training_rows
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.heads import HazardCurve
from cpf_torch.outcomes.losses import cox_loss
from cpf_torch.outcomes.risk_sets import RiskSets

BASELINE_CALL = "fit_baseline(x, time, event)"
# The pooled log H0 at each observed time; and each row's time and stratum, with that stratum's log H0 then.
BASELINE_NAMES = ("baseline_hazard", "row_times", "row_strata", "row_baselines")


class DeepSurv(EventNetwork):
    """DeepSurv on batches `(x, time, event)`. M is the survival function S(t).

    A batch may go on with entry times, strata (whole numbers from 0) and weights, as `Model` describes. M pools
    the strata, since it is a function of x alone; `predict` also gives each stratum's own curve.

    Args:
        n_inputs: The number of columns of x.
        hidden: The widths of the hidden layers.
        ties: "efron" or "breslow", for the loss and for the baseline hazard.
        **options: Those of `Network`, such as `dropout`, `l1`, `learning_rate` and `seed`.

    Raises:
        InputError: If a setting is not valid.

    References:
        Katzman JL, Shaham U, Cloninger A, Bates J, Jiang T, Kluger Y (2018). DeepSurv: personalized treatment
        recommender system using a Cox proportional hazards deep neural network. BMC Medical Research
        Methodology 18, 24.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> from cpf_torch.models.training import Schedule, train
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 3))
        >>> schedule = Schedule(batch_size=50, patience=5, validation_fraction=0.2, max_epochs=20)
        >>> outcome = cpf_torch.Survival(rng.exponential(np.exp(-X[:, 0])), rng.random(200) < 0.8)
        >>> model = DeepSurv(3, hidden=[8], learning_rate=0.05, seed=0)
        >>> record = train(model, X, outcome, schedule, seed=0)
        >>> at_low_risk, at_high_risk = model.predict([[-2, 0, 0], [2, 0, 0]], times=[1.0])
        >>> bool(at_low_risk > 0.5 > at_high_risk)
        True
    """

    more_causes = "For competing risks, use DeepHit."

    def __init__(
        self,
        n_inputs: int,
        hidden: Sequence[int] = HIDDEN,
        *,
        ties: str = "efron",
        **options: Unpack[NetworkOptions],
    ) -> None:
        if ties not in ("efron", "breslow"):
            raise InputError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
        super().__init__(n_inputs, hidden, 1, False, **options)  # the baseline hazard absorbs any bias
        self._record_settings(ties=str(ties))

    def criterion(
        self,
        output: Tensor,
        *encoded: Tensor,
        entry: Tensor | None = None,
        strata: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Tensor:
        time, event = encoded
        if entry is not None:
            # Rounding to half precision may have put an entry at its own exit.
            time = time.double()
            entry = entry.double().minimum(time.nextafter(time - 1 - time.abs()))
        strata = None if strata is None else strata.long()
        return cox_loss(output, time, event, self.hparams["ties"], entry, strata, weights)

    @cpu_by_default()
    def fit_baseline(
        self,
        x: ArrayLike | Tensor,
        time: ArrayLike | Tensor,
        event: ArrayLike | Tensor,
        entry: ArrayLike | Tensor | None = None,
        strata: ArrayLike | Tensor | None = None,
        weights: ArrayLike | Tensor | None = None,
    ) -> None:
        """Estimate the baseline hazard from these rows at the present weights. Training calls it for you.

        Raises:
            InputError: If the lengths differ, no row has an event, or a predicted risk is not finite.
        """
        design = {"entry": entry, "strata": strata, "weights": weights}
        self._set_baseline(self.raw_outputs(x), [time, event], design)

    def _set_baseline(self, log_risk: Tensor, targets: Sequence[Any], design: Mapping[str, Any]) -> None:
        time, event = self._checked(targets)
        if len(log_risk) != len(time):
            raise InputError(f"The lengths differ: x has {len(log_risk)} rows and time has {len(time)}.")
        if not log_risk.isfinite().all():
            raise InputError("Some predicted risks are not finite. Check x for missing values.")
        options: dict[str, Any] = checked_design(design, time) | {"efron": self.hparams["ties"] == "efron"}
        log_risk, strata = log_risk.cpu().double(), options.pop("strata", None)
        self.prepare(time, event)
        pooled = RiskSets(time, event, **options)
        self.fitted["baseline_hazard"] = pooled.log_baseline(log_risk, self._times("all"))
        if strata is not None:
            # One value a row, since a table of strata by times would grow as the square of the rows.
            order = time.argsort(stable=True)
            own = RiskSets(time, event, strata=strata, **options).log_baseline(log_risk, time, strata)
            self.fitted.update(row_times=time[order], row_strata=strata[order], row_baselines=own[order])

    @cpu_by_default()
    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        steps = self._recall("baseline_hazard", BASELINE_CALL)
        return self._curve(self._times("all"), steps, times)

    def _curve(self, step_times: Tensor, log_baseline: Tensor, times: Times) -> HazardCurve:
        steps = nn.functional.pad(log_baseline, (1, 0), value=-torch.inf)
        passed = torch.searchsorted(step_times, self._times(times), right=True)
        return HazardCurve(steps[passed].to(next(self.parameters())))

    @cpu_by_default()
    def predict(
        self,
        x: ArrayLike | Tensor,
        times: Times = None,
        cause: int | None = None,
        *,
        strata: ArrayLike | Tensor | None = None,
    ) -> Tensor:
        """S(t) for each row of x, of shape (rows, times). With `strata`, each row has its stratum's baseline.

        Raises:
            InputError: If there is no baseline yet, or none for one of `strata`.
        """
        if strata is None:
            return super().predict(x, times, cause)
        known = self._recall("row_strata", "fit_baseline(x, time, event, strata=strata)")
        log_risk = self.raw_outputs(x)
        strata = checked_design({"strata": strata}, torch.empty(len(log_risk)))["strata"]
        survival = log_risk.new_empty(len(log_risk), len(self._times(times)))
        for stratum in strata.unique().tolist():
            if not (seen := known == stratum).any():
                raise InputError(f"strata holds {stratum}, which no training row has.")
            curve = self._curve(self.fitted["row_times"][seen], self.fitted["row_baselines"][seen], times)
            rows = (strata == stratum).to(log_risk.device)
            survival[rows] = curve(log_risk[rows])
        return survival

    def after_training(self, X: Tensor, outcome: Outcome) -> None:
        self.fit_baseline(X, *outcome.targets, **outcome.design.loss_parts)

    def on_train_batch_end(self, *_: Any) -> None:
        self._forget_baseline()  # it belonged to the weights before this step

    def on_train_end(self) -> None:
        self._read_baseline({})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Save the baseline of the saved weights, which under weight averaging are not the module's own."""
        own = {name: value for name, value in self.state_dict().items() if not name.startswith("fitted.")}
        saved = {name: checkpoint["state_dict"].get(name, value).to(value) for name, value in own.items()}
        are_own = all(torch.equal(saved[name], own[name]) for name in own)
        fitted = dict(self.fitted)
        if has_trainer(self):
            is_fitting = self.trainer.state.fn == "fit" and not self.trainer.state.finished
            if is_fitting or not are_own:
                self._read_baseline({} if are_own else saved)
        super().on_save_checkpoint(checkpoint)
        if not are_own:
            self.fitted = fitted

    def _forget_baseline(self) -> None:
        for name in BASELINE_NAMES:
            self.fitted.pop(name, None)

    @cpu_by_default()
    def _read_baseline(self, weights: dict[str, Tensor]) -> None:
        """Estimate the baseline from the Trainer's rows, with `weights` in place of the module's own."""
        if not can_read_ahead(self.trainer):
            self._forget_baseline()  # `prediction_head` then names the missing call
            return

        def with_log_risks(batch: Sequence[Any]) -> Batch:
            parts = self._batch_parts(batch)
            with torch.no_grad(), evaluating(self), callers_default():
                x = parts.x.to(next(self.parameters()))
                return parts._replace(x=torch.func.functional_call(self, weights, (x,)))

        self._set_baseline(*training_rows(self, with_log_risks))
