"""What every outcome type says about itself, and the registry of the types."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cpf_torch.errors import InputError
from cpf_torch.outcomes.forecasts import Forecast
from cpf_torch.outcomes.likelihood import OutcomeLikelihood
from cpf_torch.outcomes.links import LARGEST_LOG, Link, NewRows
from cpf_torch.outcomes.study_design import StudyDesign

Times = Sequence[float] | Tensor | str | None
OutcomeType = TypeVar("OutcomeType", bound="type[Outcome]")
REGISTRY: dict[str, "type[Outcome]"] = {}  # by kind
MISFIT_LEVEL = 0.01  # the chance that an assumption which holds is doubted, over all the columns
SAVED_AS = {"strata": "stratum"}  # in checkpoints


class Outcome(OutcomeLikelihood):
    """An outcome with its study design, its likelihood, its prediction M and its measures of fit.

    Models give `eta`, of shape (N, n_outputs): a standardised mean, logits or a log hazard ratio. A new type
    sets the attributes below, reads its input with `read`, and writes `loss`, `derivatives`, `head`, `metrics`
    and `summary`. Everything else has a default. docs/outcomes.md has a whole example.

    Attributes:
        kind: Its name in results, in checkpoints and in `outcome_type=`.
        prediction: What M is, in words.
        family: What its regression is called, such as "logistic". Without one, there is no final model.
        measure: What a difference in eta stands for: "difference", or some kind of "ratio".
        link: "identity", "log", or any name that its own `predict` knows.
        saved: Its numeric attributes that a checkpoint must hold, such as a scale or a dispersion.

    Examples:
        >>> import cpf_torch
        >>> outcome = cpf_torch.Survival([5, 8, 9], [1, 0, 1])
        >>> isinstance(outcome, Outcome), outcome.kind, outcome.measure
        (True, 'survival', 'hazard ratio')
    """

    kind: str
    kinds: ClassVar[tuple[str, ...]] = ()  # for a type whose instances differ in kind
    prediction: str
    family: str | None = None
    measure: str = "difference"
    link: str = "identity"
    scale: float = 1.0  # of the measure, or of its logarithm, for each unit of eta
    classes: Sequence[str] = ()  # their labels, if the first target numbers classes
    is_time_to_event: ClassVar[bool] = False
    takes_design: ClassVar[tuple[str, ...]] = ()  # the parts that its loss takes, beside weights
    lower_is_better: ClassVar[bool] = False  # in the first of its metrics
    saved: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if "loss" in own and "takes_weights" not in own:  # its own loss would ignore them
            cls.takes_weights = False
        if labels := own.get("split_labels", own.get("strata")):
            cls.split_labels = cls.strata = labels  # type: ignore[method-assign]

    @staticmethod
    def register(outcome_type: OutcomeType) -> OutcomeType:
        """A class decorator, by which saved models and results find the type again from its `kind`."""
        for kind in vars(outcome_type).get("kinds") or [outcome_type.kind]:
            if REGISTRY.get(kind, outcome_type).__qualname__ != outcome_type.__qualname__:
                raise InputError(f"The kind {kind!r} is {REGISTRY[kind].__name__}'s. Give yours another.")
            REGISTRY[kind] = outcome_type
        return outcome_type

    @abstractmethod
    def summary(self) -> str:
        """A phrase that describes the outcome."""

    def logged(self) -> "Outcome | None":
        """Its logarithm, if a model that adds its effects up would fit that far better."""
        return None

    def loosened(self, eta: Tensor, Z: Tensor) -> "Outcome | None":
        """The same rows under fewer assumptions, if the fit `eta` to the columns Z clearly breaks one."""
        return None

    def numbers(self) -> np.ndarray | None:
        """Each row's value as it was written, if a missing code could hide among them."""
        return None

    def check_clusters(
        self, clusters: np.ndarray, rows: np.ndarray, features: Mapping[Any, np.ndarray]
    ) -> tuple[bool, list[str]]:
        """Whether each cluster is one patient's start/stop rows, and any warnings. `rows` masks the input's."""
        return False, []

    # The prediction M of a model

    @abstractmethod
    def head(self, eta: Tensor, times: Times = None) -> nn.Module:
        """The map from eta to M. `eta` holds the fitted values of these rows, for a baseline hazard."""

    def head_labels(self, times: Times = None) -> list[str]:
        """A name for each component of M."""
        return [self.prediction]

    def chosen_times(self, times: Times = None) -> list[float] | None:
        """The times at which M is read, if it is a curve over time."""
        if times is not None:
            raise InputError(f"times applies to survival and competing risks, not to a {self.kind} outcome.")
        return None

    def curve_times(self) -> list[float] | None:
        """The times at which such a curve is drawn."""
        return None

    @abstractmethod
    def metrics(self, eta: Tensor) -> dict[str, float]:
        """Measures of fit. The first is the one that models are compared on."""

    def score(self, eta: Tensor) -> float:
        """The first metric, signed so that more is better."""
        first = next(iter(self.metrics(eta).values()))
        return -first if self.lower_is_better else first

    # What an estimator is given

    def estimator_target(self) -> tuple[np.ndarray, str | None]:
        """What a scikit-learn estimator is fitted to; and what it then predicts, unless that is M.

        By default it is the working response, whose mean is eta to first order.
        """
        eta = self.null_eta().expand(len(self), -1)
        gradient, curvature = self.noise_model(eta).derivatives(eta)
        weights = self.row_weights()[:, None]
        response = eta - gradient / weights * weights.sum() / curvature.sum(0)
        return response.nan_to_num().squeeze(1).numpy(), "linear predictor"

    def censored_target(self) -> np.ndarray:
        """What a scikit-survival estimator is fitted to."""
        kind = self.kind.replace("_", " ") + " outcomes" * (not self.is_time_to_event)
        raise InputError(f"scikit-survival's estimators do not model {kind}. Give a regressor.")

    def eta_from(self, prediction: Tensor) -> Tensor:
        """eta from a foreign model's own prediction of M."""
        return prediction

    # The final model

    def comparisons(self) -> dict[str, np.ndarray]:
        """Each effect that is reported for a feature, by its label, as a weight for each output."""
        if self.n_outputs == 1:
            return {"": np.ones(1)}
        return dict(zip(self.head_labels(), np.eye(self.n_outputs), strict=True))

    def notes(self) -> list[str]:
        """What a reader of its effect sizes must know."""
        return []

    def misfit_notes(self, eta: Tensor, basis: Tensor, lines: Mapping[Any, Tensor]) -> list[str]:
        """Which features break an assumption of the regression on `basis`. `lines` holds the columns of each."""
        return []

    def fitted_link(self, eta: Tensor) -> Link:
        """What `predict` needs, given the fitted values of these rows."""
        return Link(link=self.link, scale=self.scale)

    @staticmethod
    def predict(link: Link, eta: np.ndarray, rows: NewRows) -> pd.Series | pd.DataFrame:
        """The prediction for new rows, in the outcome's own units and labels."""
        if link.link not in ("identity", "log"):
            raise InputError(f"An outcome with the link {link.link!r} needs a predict of its own.")
        mean = link.centre + link.scale * eta
        if link.link == "log":
            mean = (np.exp(mean.clip(max=LARGEST_LOG)) - link.shift).clip(min=0)
        if eta.shape[1] > 1:
            return pd.DataFrame(mean, rows.index)
        return pd.Series(mean[:, 0], rows.index, name="prediction")

    @classmethod
    def can_predict(cls, link: Link, outputs: int) -> bool:
        """Whether a link that was read from a file is one of its own, and is whole."""
        return link.link == cls.link

    # Validation on new rows

    @classmethod
    def of_new_rows(cls, y: Any, link: Link, rows: NewRows) -> "Outcome":
        """Bare values, read as an outcome of the type that `link` was fitted to."""
        if len(cls.target_names) > 1 or "strata" in cls.takes_design:
            raise InputError(
                "Give the new outcome in the form that the analysis took, such as Survival(time, event)."
            )
        return cls(y)  # type: ignore[call-arg]

    def as_fitted(self, link: Link) -> Self:
        """These rows with the scale, classes and parameters of a model that was fitted to others."""
        return self

    def forecasts(self, link: Link, eta: np.ndarray, rows: NewRows) -> list[Forecast]:
        """What that model predicts for the observed rows. `eta` and `rows` hold the others too."""
        if self.why_no_forecast():
            return []
        return [Forecast(f"mean of {self.title}", np.ravel(self.predict(link, eta, rows))[self.observed])]

    def why_no_forecast(self) -> str:
        """A clause, if no prediction can be held against a row's own outcome."""
        return "the outcome has several values" * (len(self.targets) > 1 or self.n_outputs > 1)

    def observation(self, key: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's value of the quantity that the forecast with this `key` is of, and its weight."""
        return self.targets[0].double().numpy(), self.row_weights().numpy()

    # Its saved form

    @classmethod
    def from_targets(cls, targets: Sequence[Tensor], cause: int = 1, **design: Tensor) -> Self:
        """The outcome of a Trainer's batches, or of a checkpoint. `design` holds parts of `takes_design`."""
        return cls(*targets, **design)

    def state(self) -> dict[str, Tensor]:
        """All that `head` and the likelihood depend on."""
        state = {f"target_{place}": target for place, target in enumerate(self.targets)}
        for name in self.saved:
            state[name] = torch.as_tensor(getattr(self, name), dtype=torch.float64)
        return state | {SAVED_AS.get(part, part): values for part, values in self.design.loss_parts.items()}

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor], cause: int = 1) -> Self:
        outcome = cls.from_targets([state[f"target_{k}"] for k in range(len(cls.target_names))], cause)
        for name in state.keys() & cls.saved:  # an earlier release may have saved fewer
            setattr(outcome, name, state[name].tolist())
        names = {part: SAVED_AS.get(part, part) for part in ("weights", *cls.takes_design)}
        parts = {part: state[name] for part, name in names.items() if name in state}
        return outcome.of_rows(outcome.targets, StudyDesign.of_parts(parts))


def registered(kind: str) -> type[Outcome]:
    """The outcome type of that kind."""
    if kind not in REGISTRY:
        raise InputError(
            f"kind must be one of {', '.join(REGISTRY)}, not {kind!r}. For a type of your own, import it first, "
            "with the decorator Outcome.register on its class."
        )
    return REGISTRY[kind]
