"""A dense network for a continuous, binary or multiclass outcome."""

from collections.abc import Sequence
from typing import Any, Self, Unpack

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.checks import whole_number
from cpf_torch._utils.devices import cpu_by_default
from cpf_torch.errors import InputError
from cpf_torch.models.neural.network import HIDDEN, Network, NetworkOptions, check_codes
from cpf_torch.outcomes.base import Outcome, Times
from cpf_torch.outcomes.heads import ClassProbabilities, Rescale
from cpf_torch.outcomes.losses import cross_entropy, squared_error


class MLP(Network):
    """A multilayer perceptron on batches `(x, y)`. M is the predicted y, or every class's probability.

    Args:
        n_inputs: The number of columns of x.
        hidden: The widths of the hidden layers.
        n_classes: None for a continuous y. Otherwise y holds class numbers from 0.
        standardize: Fit a continuous y in standard units, so that one learning rate suits any outcome.
        final_relu: End with a ReLU, for a continuous y that is never negative.
        **options: Those of `Network`, such as `dropout`, `l1`, `learning_rate` and `seed`.

    Raises:
        InputError: If a setting is not valid.

    References:
        Shi Y, Martens M (2023). The conditional prediction function: a novel technique to control false
        discovery rate for complex models. arXiv:2310.04919.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> from cpf_torch.models.training import Schedule, train
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 3))
        >>> schedule = Schedule(batch_size=50, patience=5, validation_fraction=0.2, max_epochs=20)
        >>> model = MLP(3, hidden=[8], n_classes=2, learning_rate=0.05, seed=0)
        >>> record = train(model, X, cpf_torch.Categorical(X[:, 0] > 0), schedule, seed=0)
        >>> model.predict([[-2, 0, 0], [2, 0, 0]]).argmax(1)
        tensor([0, 1])
    """

    target_names = ("y",)
    kinds = ("continuous", "binary", "multiclass")  # of the outcomes that its own losses suit

    def __init__(
        self,
        n_inputs: int,
        hidden: Sequence[int] = HIDDEN,
        *,
        n_classes: int | None = None,
        standardize: bool = True,
        final_relu: bool = False,
        **options: Unpack[NetworkOptions],
    ) -> None:
        classes = None if n_classes is None else whole_number("n_classes", n_classes, 2)
        if classes and final_relu:
            raise InputError("final_relu is for a continuous outcome. Leave out either it or n_classes.")
        super().__init__(n_inputs, hidden, classes if classes and classes > 2 else 1, True, **options)
        self.n_classes = classes
        self._record_settings(n_classes=classes, standardize=bool(standardize), final_relu=bool(final_relu))
        if final_relu:
            self.layers.append(nn.ReLU())

    def warm_start(self, trained: "MLP") -> Self:
        """Start from a copy of another MLP's weights, as the paper's binary networks do."""
        source = trained.layers.state_dict()
        ours = {name: weights.shape for name, weights in self.layers.state_dict().items()}
        theirs = {name: weights.shape for name, weights in source.items()}
        if ours != theirs:
            raise InputError("warm_start needs an MLP with the same layers and the same number of outputs.")
        self.layers.load_state_dict(source)
        return self

    def before_training(self, outcome: Outcome) -> None:
        kind = {None: "continuous", 2: "binary"}.get(self.n_classes, "multiclass")
        if outcome.kind != kind or (kind == "multiclass" and outcome.n_outputs != self.n_classes):
            raise InputError(
                f"An MLP with n_classes={self.n_classes} cannot fit this outcome: {outcome.summary()}. "
                "Set n_classes to match, or use DeepSurv or DeepHit for a time to an event."
            )
        self.prepare(*outcome.targets)

    @cpu_by_default()
    def prepare(self, *targets: ArrayLike | Tensor) -> None:
        (y,) = self._checked(targets)
        if y.min() == y.max():
            raise InputError(f"y is constant: every value is {y[0]:g}.")
        if self.hparams["final_relu"] and y.min() < 0:
            raise InputError(f"y goes down to {y.min():g}, which a network with final_relu cannot predict.")
        centre, scale = 0.0, 1.0
        if self.n_classes:
            check_codes("y", y, self.n_classes - 1, "Number the classes from 0, and set n_classes to match.")
        elif self.hparams["standardize"]:
            centre = 0.0 if self.hparams["final_relu"] else float(y.mean())  # the ReLU must clip at y = 0
            scale = float((y - centre).square().mean().sqrt())
        self.fitted = {"outcome_scale": torch.tensor([centre, scale], dtype=torch.float64)}

    def _centre_and_scale(self) -> list[float]:
        return self._recall("outcome_scale", "prepare(y)").tolist() if self.hparams["standardize"] else [0, 1]

    def encode(self, *targets: Tensor) -> tuple[Tensor, ...]:
        if self.n_classes:
            return targets
        centre, scale = self._centre_and_scale()
        return ((targets[0] - centre) / scale,)

    def criterion(self, output: Tensor, *encoded: Tensor, weights: Tensor | None = None) -> Tensor:
        (y,) = encoded
        return (cross_entropy if self.n_classes else squared_error)(output, y, weights)

    def eta(self, x: Any, outcome: Outcome) -> Tensor:
        return self.raw_outputs(x) if self.n_classes else outcome.eta_from(self.predict(x))

    def prediction_head(self, times: Times = None, cause: int | None = None) -> nn.Module:
        return ClassProbabilities() if self.n_classes else Rescale(*self._centre_and_scale())
