"""The dense network under MLP, DeepSurv and DeepHit."""

from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from cpf_torch._utils.checks import real_number, whole_number
from cpf_torch._utils.devices import cpu_by_default, default_device
from cpf_torch._utils.foreign import pickled_hyperparameters
from cpf_torch.errors import InputError
from cpf_torch.models.neural.base import Model, takes_keyword
from cpf_torch.models.neural.batches import Batch, checked_design
from cpf_torch.models.neural.gates import InputGates, start_as_a_sum
from cpf_torch.models.neural.read_ahead import can_read_ahead, training_rows
from cpf_torch.models.tables import as_tensor

ACTIVATIONS = {"relu": nn.ReLU, "leaky_relu": nn.LeakyReLU, "elu": nn.ELU, "silu": nn.SiLU, "tanh": nn.Tanh}
INITS = ("torch", "glorot", "he")
HIDDEN = (64, 32, 16)  # the paper's widths


class NetworkOptions(TypedDict, total=False):
    """The keywords of `Network`, which its subclasses pass on."""

    activation: str
    negative_slope: float
    batch_norm: bool
    dropout: float
    l1: float
    output_l1: float | None
    output_bias_l1: float
    gate_penalty: float | None
    learning_rate: float
    weight_decay: float
    init: str
    seed: int | None


class Network(Model):
    """Blocks of Linear, activation, batch norm and dropout, then a Linear: all of them in `layers`.

    Args:
        activation: "relu", "leaky_relu" (with `negative_slope`), "elu", "silu" or "tanh".
        batch_norm: Normalise each hidden layer over the batch.
        dropout: The share of each hidden layer's units that a training step drops.
        l1: The weight of sum |w| over the kernel of every Linear.
        output_l1: Takes the place of `l1` on the last kernel.
        output_bias_l1: The weight of sum |b| over the last bias.
        gate_penalty: Put a gate before each input, which is a curve of that input alone, with this weight on the
            sum of the gates' sizes. The network then selects its inputs. By default there are no gates.
        learning_rate: Adam's.
        weight_decay: Adds `weight_decay * w` to the gradient of every parameter, before Adam scales it.
        init: Starting weights as in "torch", in Keras ("glorot") or in pycox ("he").
        seed: Fixes the starting weights. Without it they come from torch's global generator.
    """

    def __init__(
        self,
        n_inputs: int,
        hidden: Sequence[int],
        n_outputs: int,
        output_bias: bool,
        /,
        *,
        activation: str = "relu",
        negative_slope: float = 0.3,
        batch_norm: bool = False,
        dropout: float = 0.0,
        l1: float = 0.0,
        output_l1: float | None = None,
        output_bias_l1: float = 0.0,
        gate_penalty: float | None = None,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        init: str = "torch",
        seed: int | None = None,
    ) -> None:
        super().__init__(learning_rate, weight_decay)
        for name, value, choices in (("activation", activation, ACTIVATIONS), ("init", init, INITS)):
            if value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
        if isinstance(hidden, int | str):
            raise InputError(f"hidden must be a list of widths, such as [64, 32], not {hidden!r}.")
        self._input_width = whole_number("n_inputs", n_inputs)
        self._record_settings(
            n_inputs=self._input_width,
            hidden=[whole_number("Each width in hidden", width) for width in hidden],
            activation=str(activation),
            negative_slope=real_number("negative_slope", negative_slope),
            batch_norm=bool(batch_norm),
            dropout=real_number("dropout", dropout, below=1),
            l1=real_number("l1", l1),
            output_l1=real_number("output_l1", l1 if output_l1 is None else output_l1),
            output_bias_l1=real_number("output_bias_l1", output_bias_l1),
            learning_rate=self.learning_rate,
            weight_decay=self.weight_decay,
            init=str(init),
            seed=None if seed is None else whole_number("seed", seed, 0),
        )
        if gate_penalty is not None:  # so that earlier releases still load a network without gates
            self._record_settings(gate_penalty=real_number("gate_penalty", gate_penalty))
        self.layers = self._build_layers(n_outputs, output_bias).to(default_device())

    @cpu_by_default()  # so that a seed gives the same weights on every device
    def _build_layers(self, n_outputs: int, output_bias: bool) -> nn.Sequential:
        settings, layers = self.hparams, nn.Sequential()
        generator = None if settings["seed"] is None else torch.Generator().manual_seed(settings["seed"])
        slope = [settings["negative_slope"]] if settings["activation"] == "leaky_relu" else []
        inputs = settings["n_inputs"]
        for width in settings["hidden"]:
            layers.append(_linear(inputs, width, True, settings["init"], generator))
            layers.append(ACTIVATIONS[settings["activation"]](*slope))
            if settings["batch_norm"]:
                layers.append(nn.BatchNorm1d(width))
            if settings["dropout"]:
                layers.append(nn.Dropout(settings["dropout"]))
            inputs = width
        last_init = "torch" if settings["init"] == "he" else settings["init"]  # He's gain assumes a ReLU
        layers.append(_linear(inputs, n_outputs, output_bias, last_init, generator))
        if settings.get("gate_penalty") is not None:
            start_as_a_sum([layer for layer in layers if isinstance(layer, nn.Linear)])
            layers.insert(0, InputGates(settings["n_inputs"]))
        return layers

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that release 0.2.0 pickled whole has its width only among its settings."""
        super().__setstate__({"_input_width": pickled_hyperparameters(state).get("n_inputs"), **state})

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self._input_width:
            raise InputError(f"x has {x.shape[-1]} columns, but n_inputs is {self._input_width}.")
        return self.layers(x)

    def prepare(self, *targets: ArrayLike | Tensor) -> None:
        """Take the outcome's scale or time grid from the training targets. Training calls it for you."""
        raise NotImplementedError

    def encode(self, *targets: Tensor) -> tuple[Tensor, ...]:
        """The targets as `criterion` takes them. `train` does this once, and not at every step."""
        return targets

    def criterion(self, output: Tensor, *encoded: Tensor) -> Tensor:
        """The loss of encoded targets. It uses nothing fitted, so one call serves a whole stack."""
        raise NotImplementedError

    def loss(self, output: Tensor, *targets: Tensor, **design: Tensor) -> Tensor:
        return self.criterion(output, *self.encode(*targets), **design)

    def _takes(self, part: str) -> bool:
        return super()._takes(part) and takes_keyword(self.criterion, part)

    def l1_weights(self) -> dict[str, float]:
        """The L1 weight of each penalised parameter, by its name in `layers`."""
        linear = {name: layer for name, layer in self.layers.named_children() if isinstance(layer, nn.Linear)}
        *hidden, last = linear
        weights = {f"{name}.weight": self.hparams["l1"] for name in hidden}
        weights[f"{last}.weight"] = self.hparams["output_l1"]
        if linear[last].bias is not None:
            weights[f"{last}.bias"] = self.hparams["output_bias_l1"]
        return {name: weight for name, weight in weights.items() if weight}

    def penalty(self) -> Tensor | float:
        l1 = sum(l1 * self.layers.get_parameter(name).abs().sum() for name, l1 in self.l1_weights().items())
        gates = [layer for layer in self.layers if isinstance(layer, InputGates)]
        return l1 + sum(self.hparams["gate_penalty"] * layer.penalty() for layer in gates)

    @cpu_by_default()
    def on_train_start(self) -> None:
        if self.fitted:  # a resumed or fine-tuned network keeps the scale that its weights were fitted on
            return
        if not can_read_ahead(self.trainer):
            call = f"prepare({', '.join(self.target_names)})"
            raise InputError(f"The training data have no length, so call {call} before Trainer.fit.")
        _, targets, design = training_rows(self, self._without_x)
        weights = checked_design(design, targets[0].double()).get("weights")
        self.prepare(*(targets if weights is None else [target[weights > 0] for target in targets]))

    def _without_x(self, batch: Sequence[Any]) -> Batch:
        return self._batch_parts(batch)._replace(x=torch.empty(0))

    def _checked(self, targets: Sequence[Any]) -> list[Tensor]:
        """The targets as finite float64 vectors of one length, on the CPU."""
        names = self.target_names
        if len(targets) != len(names):
            raise InputError(f"{type(self).__name__} takes batches (x, {', '.join(names)}).")
        columns = [as_tensor(target).detach().cpu().double().squeeze(-1) for target in targets]
        for name, column in zip(names, columns, strict=True):
            if column.ndim != 1 or column.shape != columns[0].shape:
                raise InputError(f"{name} must have one value a row, but has shape {tuple(column.shape)}.")
            if not column.isfinite().all():
                raise InputError(f"{name} has missing or infinite values. Drop those rows.")
        return columns


def check_codes(name: str, codes: Tensor, largest: int, remedy: str) -> None:
    """Refuse anything but the whole numbers from 0 to `largest`."""
    wrong = codes[(codes != codes.round()) | (codes < 0) | (codes > largest)]
    if len(wrong):
        raise InputError(f"{name} must be a whole number from 0 to {largest}, not {wrong[0]:g}. {remedy}")


def _linear(inputs: int, outputs: int, bias: bool, init: str, generator: torch.Generator | None) -> nn.Linear:
    layer = nn.utils.skip_init(nn.Linear, inputs, outputs, bias=bias)
    bound = inputs**-0.5
    if init == "glorot":
        nn.init.xavier_uniform_(layer.weight, generator=generator)
    elif init == "he":
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu", generator=generator)
    else:
        nn.init.uniform_(layer.weight, -bound, bound, generator=generator)
    if bias:
        bound = 0.0 if init == "glorot" else bound
        nn.init.uniform_(layer.bias, -bound, bound, generator=generator)
    return layer
