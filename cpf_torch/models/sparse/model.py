"""SparseNet's mathematics, as a plain torch module that needs no Lightning."""

from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.checks import whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.models.fitted import EVALUATION_ROWS, FittedModule
from cpf_torch.models.sparse.changes import ChangingFit
from cpf_torch.models.sparse.clustered import fit_sparse
from cpf_torch.models.sparse.fitting import RELATIVE_TOLERANCE, SparseFit
from cpf_torch.models.sparse.search import as_factors
from cpf_torch.models.sparse.trees import TreeSum
from cpf_torch.models.tables import as_tensor, checked_table
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.base import Times, registered
from cpf_torch.regression.bases import MAX_FACTORS, N_BASIS, expand, factor_values, multiply

FITTED_SIZES = ("inputs", "factors", "intercept", "curves", "products")  # the fit decides their shapes


class SparseModel(FittedModule):
    """A sum of smooth curves in a few inputs, of products of up to three inputs, and of any trees.

    `fitted` holds what the prediction needs beside the weights: the training rows' outcome and outputs.
    `SparseNet` is this module for a Lightning Trainer, and describes the arguments.
    """

    centre: Tensor  # (n_inputs,)
    scale: Tensor
    inputs: Tensor  # (M,): those with a curve
    factors: Tensor  # (T, MAX_FACTORS)
    _tolerance = RELATIVE_TOLERANCE
    _may_have_remainder = True
    signal = 0.0  # the squared length of the latest fit, in standard errors. It is not saved

    def __init__(self, n_inputs: int, kind: str = "continuous", *, cause: int = 1) -> None:
        super().__init__()
        registered(kind)
        n_inputs = whole_number("n_inputs", n_inputs)
        self.kind, self.cause = kind, whole_number("cause", cause)
        self.fitted: dict[str, Tensor] = {}
        self.register_buffer("centre", torch.zeros(n_inputs))
        self.register_buffer("scale", torch.ones(n_inputs))
        self.register_buffer("inputs", torch.zeros(0, dtype=torch.long))
        self.register_buffer("factors", torch.zeros(0, MAX_FACTORS, dtype=torch.long))
        self.intercept = nn.Parameter(torch.zeros(1))  # (outputs,)
        self.curves = nn.Parameter(torch.zeros(1, 0, N_BASIS))  # (outputs, M, N_BASIS)
        self.products = nn.Parameter(torch.zeros(1, 0))  # (outputs, T)
        self.remainder = TreeSum()
        self._outcome: Outcome | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "remainder" not in self._modules:  # it was pickled by a release that had none
            self.remainder = TreeSum().to(self.centre)

    @torch.no_grad()
    @cpu_by_default()
    def fit(
        self, X: ArrayLike | Tensor, outcome: Outcome, *, progress: bool = True, time_varying: bool = False
    ) -> Self:
        """Fit to a table (rows, n_inputs) on the module's device. No seed bears on the fit.

        The outcome's weights, clusters, entry times and strata are honoured. With `time_varying`, effects on a
        time to an event may change with time, if the data ask for it. The model then has an output for each
        window between `outcome.cuts`, and `changing_inputs` lists the inputs whose effects surely change.

        Returns:
            The module itself.

        Raises:
            InputError: If X has the wrong shape or a missing value, or `outcome` is not an outcome.
            TrainingError: If the fit diverges.
        """
        if not isinstance(outcome, Outcome):
            raise InputError(
                "outcome must be a Continuous, Categorical, Survival, CompetingRisks or other Outcome."
            )
        x = self._checked_width(checked_table(X, outcome))
        low, high = x.amin(0), x.amax(0)
        variance, centre = torch.var_mean(x, 0, correction=0)
        scale = torch.where(low < high, variance.sqrt(), 1)
        z = (x - centre).div_(scale).to(self.centre)
        curved = torch.stack([((rows > low) & (rows < high)).any(0) for rows in x.split(4096)]).any(0)
        main = fit_sparse(
            z, outcome.to(z.device), curved.to(z.device), progress, self._tolerance, self._may_have_remainder
        )
        self.remainder = main.trees.to(z.device, z.dtype)
        self.centre.copy_(centre)
        self.scale.copy_(scale)

        fits, profiles, eta, changing = [main], [[1.0]], main.eta(), []
        if time_varying and outcome.cuts:
            changes = ChangingFit(main)
            changes.run(progress, self._tolerance)
            if len(changes.fits) > 1:
                fits, profiles, eta = changes.fits, changes.profiles, changes.eta()
                changing = changes.changing_inputs()
        self._take_weights(fits, profiles)
        self.signal = sum(fit.signal for fit in fits)
        self._remember(outcome.to("cpu"), eta.cpu())
        if changing:
            self.fitted["changing_inputs"] = torch.tensor(changing)
        return self

    def _take_weights(self, fits: list[SparseFit], profiles: list[list[float]]) -> None:
        """Add up the fits, each times its profile over the time windows."""
        inputs = torch.cat([fit.chosen for fit in fits]).unique()
        products = list(dict.fromkeys(product for fit in fits for product in fit.products))
        n_outputs = len(profiles[0]) * len(fits[0].intercept)
        curves = torch.zeros(n_outputs, len(inputs), N_BASIS, dtype=self.centre.dtype)
        slopes, intercept = curves.new_zeros(n_outputs, len(products)), curves.new_zeros(n_outputs)
        for fit, profile in zip(fits, curves.new_tensor(profiles), strict=True):
            weights, split = profile[:, None] * fit.single_effects.sum(0), len(fit.chosen) * N_BASIS
            places = torch.searchsorted(inputs, fit.chosen)
            curves[:, places] += weights[:, :split].unflatten(1, (-1, N_BASIS))
            slopes[:, [products.index(product) for product in fit.products]] += weights[:, split:]
            intercept += profile * fit.intercept.cpu()
        device = self.centre.device
        self.inputs, self.factors = inputs.to(device), as_factors(products, self.centre)
        self.intercept.data, self.curves.data = intercept.to(device), curves.to(device)
        self.products.data = slopes.to(device)

    @property
    def changing_inputs(self) -> list[int]:
        """The inputs whose effects change with time."""
        return self.fitted["changing_inputs"].tolist() if "changing_inputs" in self.fitted else []

    def _remember(self, outcome: Outcome, eta: Tensor) -> None:
        self._outcome, self.fitted = outcome, outcome.state() | {"training_outputs": eta}
        self.kind, self.cause = outcome.kind, getattr(outcome, "cause_code", 1)

    @property
    def outcome(self) -> Outcome:
        """The outcome of the training rows."""
        if "training_outputs" not in self.fitted:
            raise InputError(
                f"This {type(self).__name__} has no training outputs yet. Train it, or call fit(X, outcome)."
            )
        if self._outcome is None:
            self._outcome = registered(self.kind).from_state(self.fitted, self.cause)
        return self._outcome

    def _checked_width(self, x: Tensor) -> Tensor:
        if x.shape[-1] != len(self.centre):
            raise InputError(f"x has {x.shape[-1]} columns, but n_inputs is {len(self.centre)}.")
        return x

    def forward(self, x: Tensor) -> Tensor:
        z = (self._checked_width(x) - self.centre) / self.scale
        curves = expand(z[:, self.inputs]).flatten(1) @ self.curves.flatten(1).T
        terms = self.intercept + curves + multiply(z, self.factors) @ self.products.T
        return terms + self.remainder(z).to(terms) if self.remainder.n_trees else terms

    def inputs_in_use(self) -> Tensor:
        """(n_inputs,): whether the output depends on each input."""
        used = torch.zeros_like(self.centre, dtype=torch.bool)
        used[self.inputs] = True
        used[self.factors[self.factors >= 0] // 2] = True
        used[self.remainder.inputs] = True
        return used

    def adds_up(self, columns: Tensor) -> bool:
        """Whether, in each row of `columns` (C, w), no two inputs share a product or the trees."""
        is_held = (self.factors // 2)[..., None] == columns[:, None, None]  # (C, T, 3, w)
        in_trees = self.remainder.inputs == columns[..., None]  # (C, w, K)
        return bool((is_held.sum((2, 3)) <= 1).all() & (in_trees.sum((1, 2)) <= 1).all())

    def vary(self, rows: Tensor, columns: Tensor, values: Tensor) -> Tensor:
        """Outputs (C, V, n, outputs) on `rows`, with each of `columns` (C,) set alone to its `values` (C, V).

        Without the trees, the output is linear in the basis functions of any one input, so their slopes suffice.
        """
        z = ((rows - self.centre) / self.scale).double()
        moved = ((values - self.centre[columns, None]) / self.scale[columns, None]).double()
        own = (columns[:, None] == self.inputs).double()
        slopes = torch.einsum("cm,omk->cko", own, self.curves.double())[:, None].repeat(1, len(z), 1, 1)
        # A product's slope in one factor is the product of the other two.
        parts = factor_values(z[:, self.factors // 2], self.factors)  # (n, T, 3)
        others = (parts.roll(1, 2) * parts.roll(2, 2))[..., None] * self.products.double().T[:, None]
        for k in (0, 1):
            holds = (2 * columns[:, None, None] + k == self.factors).double()  # (C, T, 3)
            slopes[:, :, k] += torch.einsum("ctf,ntfo->cno", holds, others)
        rest = self(rows).double() - torch.einsum("nck,cnko->cno", expand(z[:, columns]), slopes)
        outputs = rest[:, None] + torch.einsum("cvk,cnko->cvno", expand(moved), slopes)
        return outputs + self.remainder.changes(z, columns, moved) if self.remainder.n_trees else outputs

    @torch.no_grad()
    def raw_outputs(self, x: Any) -> Tensor:
        """`forward` on a table of any length, without gradients."""
        return torch.cat([self(rows.to(self.centre)) for rows in as_tensor(x).split(EVALUATION_ROWS)])

    def eta(self, x: Any, outcome: Outcome) -> Tensor:
        """The outputs as `outcome.metrics` takes them: if effects change with time, one for each of its windows."""
        return outcome.in_own_windows(self.raw_outputs(x), self.outcome.cuts)

    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        if cause not in (None, self.cause):
            raise InputError(f"This SparseNet models cause {self.cause} alone, not {cause}.")
        return self.outcome.head(self.fitted["training_outputs"], times).to(self.centre.device)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in FITTED_SIZES:
            if prefix + name in state_dict:
                own = getattr(self, name)
                own.data = own.new_empty(state_dict[prefix + name].shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._outcome = None


class RoughSparseModel(SparseModel):
    """A fit that is only to predict. It stops when a step adds under 2% to what it explains, and has no trees."""

    _tolerance = 0.02
    _may_have_remainder = False
