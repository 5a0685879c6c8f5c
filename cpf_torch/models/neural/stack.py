"""Replicates of one network, trained as one batch of weight matrices."""

from collections import deque
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from cpf_torch._utils.foreign import has_forward_hooks
from cpf_torch.models.neural.base import Model
from cpf_torch.models.neural.deephit import DeepHit
from cpf_torch.models.neural.deepsurv import DeepSurv
from cpf_torch.models.neural.gates import InputGates
from cpf_torch.models.neural.loss_gradients import LossGradient, loss_gradients, needs_efron
from cpf_torch.models.neural.mlp import MLP
from cpf_torch.models.neural.network import ACTIVATIONS, Network
from cpf_torch.models.neural.replicate import Replicate
from cpf_torch.models.neural.stacked_layers import (
    DropoutMasks,
    Slots,
    StackedActivation,
    StackedBatchNorm,
    StackedDropout,
    StackedGates,
    StackedLayer,
    StackedLinear,
    StackedReLU,
)

STOCK_LAYERS = (InputGates, nn.Linear, nn.BatchNorm1d, nn.Dropout, *ACTIVATIONS.values())
VECTOR_WIDTH = 64  # padding to it keeps every weight out of Adam's scalar tail, which rounds differently
FLUSH_EVERY = 64  # steps


def stack_key(model: Model) -> Hashable | None:
    """Equal for models that can share a stack; None for one that needs its own `forward` and optimiser."""
    if not isinstance(model, Network) or type(model) not in (MLP, DeepSurv, DeepHit):
        return None
    weights = list(model.parameters())
    rates = {layer.p for layer in model.layers if isinstance(layer, nn.Dropout)}
    if (
        any(type(layer) not in STOCK_LAYERS or getattr(layer, "inplace", False) for layer in model.layers)
        or any(map(has_forward_hooks, model.modules()))
        or not all(weight.requires_grad for weight in weights)
        or weights[0].dtype not in (torch.float32, torch.float64)
        or len(rates) > 1
        or any(isinstance(layer, InputGates) for layer in list(model.layers)[1:])
    ):
        return None
    settings = {name: value for name, value in model.hparams.items() if name not in ("seed", "init")}
    optimiser = model.learning_rate, model.weight_decay
    return repr((model, settings, optimiser, weights[0].dtype, weights[0].device))


class Stack:
    """Trains the networks of `replicates`, which share a `stack_key`, a kind of design and a number of rows.

    All parameters lie in one flat buffer, so a step is one pass through the layers and one fused Adam call.
    """

    def __init__(self, replicates: Sequence[Replicate]) -> None:
        self.replicates = list(replicates)
        networks = [r.model for r in replicates if isinstance(r.model, Network)]
        self.network, like = networks[0], next(networks[0].parameters())
        # The training rows of every member, end to end. They stay in place when a member leaves.
        rows, device = len(replicates[0].training_rows), like.device
        self.x = like.new_empty(len(replicates) * rows, replicates[0].X.shape[1])
        for part, r in zip(self.x.split(rows), replicates, strict=True):
            part.copy_(r.X[r.training_rows])
        encoded = [net.encode(*r.training_targets) for net, r in zip(networks, replicates, strict=True)]
        self.targets = [torch.cat(target).to(device) for target in zip(*encoded, strict=True)]
        self.design = {
            part: torch.cat([r.training_design[part] for r in replicates]).to(device)
            for part in replicates[0].training_design
        }
        self.needs_efron = any(needs_efron(*each) for each in zip(networks, encoded, strict=True))
        self.first_row = torch.arange(len(replicates)) * rows
        # A meta tensor has no generator of its own.
        source = device if device.type != "meta" else "cpu"
        self.generators = [torch.Generator(source).manual_seed(r.draw_seed()) for r in replicates]
        self.step_count, self.steps = torch.zeros((), device=device, dtype=torch.float32), 0
        self.masks: deque[Tensor] = deque()  # of the dropout layers that the step has yet to reach
        states = [network.layers.state_dict() for network in networks]
        stacked = {name: torch.stack([state[name] for state in states]) for name in states[0]}
        values = {name: stacked.pop(name) for name, _ in self.network.layers.named_parameters()}
        slots = {name: torch.stack([value, *[torch.zeros_like(value)] * 3]) for name, value in values.items()}
        self._lay_out(slots, stacked)

    def _lay_out(self, parameters: dict[str, Tensor], buffers: dict[str, Tensor]) -> None:
        """`parameters` are (4, R, ...): the value, the gradient and Adam's two moments."""
        sizes = [tensor[0].numel() for tensor in parameters.values()]
        sizes = [size + -size % VECTOR_WIDTH for size in sizes]
        self.flat = self.x.new_zeros(4, sum(sizes))
        self.parameters = {
            name: part[:, : tensor[0].numel()].view(tensor.shape).copy_(tensor)
            for (name, tensor), part in zip(parameters.items(), self.flat.split(sizes, 1), strict=True)
        }
        self.buffers, self.adam_state = buffers, [[row] for row in self.flat]
        l1 = self.network.l1_weights()
        slots = {name: Slots(both[0], both[1], l1.get(name, 0.0)) for name, both in self.parameters.items()}
        self.dropout_rate, self.dropout_widths, width = 0.0, [], 0
        self.layers: list[StackedLayer] = []
        for name, layer in self.network.layers.named_children():
            self.layers.append(self._stacked(name, layer, slots))
            if isinstance(layer, nn.Linear):
                width = layer.out_features
            elif isinstance(layer, nn.Dropout):
                self.dropout_rate = layer.p
                self.dropout_widths.append(width)

    def _stacked(self, name: str, layer: nn.Module, slots: dict[str, Slots]) -> StackedLayer:
        weight, bias = f"{name}.weight", f"{name}.bias"
        if isinstance(layer, nn.Linear):
            return StackedLinear(slots[weight], slots.get(bias), is_first=not self.layers)
        if isinstance(layer, InputGates):
            return StackedGates(slots[weight], self.network.hparams["gate_penalty"])
        if isinstance(layer, nn.BatchNorm1d):
            mean, var = self.buffers[f"{name}.running_mean"], self.buffers[f"{name}.running_var"]
            return StackedBatchNorm(layer, slots[weight], slots[bias], mean, var)
        if isinstance(layer, nn.Dropout):
            return StackedDropout(self.masks.popleft)
        return StackedReLU() if isinstance(layer, nn.ReLU) else StackedActivation(layer)

    def keep(self, members: list[int]) -> None:
        """Let every other member leave the stack."""
        self.replicates = [self.replicates[member] for member in members]
        self.generators = [self.generators[member] for member in members]
        self.first_row = self.first_row[members]
        parameters = {name: tensor[:, members] for name, tensor in self.parameters.items()}
        self._lay_out(parameters, {name: tensor[members] for name, tensor in self.buffers.items()})

    def run_epoch(self) -> None:
        """One pass over the training rows, after which each model holds its new weights."""
        order = torch.stack([r.shuffle() for r in self.replicates]) + self.first_row[:, None]  # (R, rows)
        order, sizes = order.to(self.x.device), self.replicates[0].batch_sizes
        dropout = DropoutMasks(self.dropout_rate, self.dropout_widths, max(sizes), self.generators)
        targets = [target[order] for target in self.targets]
        design = {part: values[order] for part, values in self.design.items()}
        gradients = list(loss_gradients(self.network, targets, design, sizes, self.needs_efron))
        members = len(order)
        batches = order.T.flatten().split([size * members for size in sizes])
        with torch.inference_mode():
            for rows, gradient in zip(batches, gradients, strict=True):
                x = self.x.index_select(0, rows).view(len(rows) // members, -1)
                if self.dropout_widths:
                    self.masks.extend(dropout.draw(x))
                self._step(x, gradient)
        self._update_models()

    def _step(self, x: Tensor, loss_gradient: LossGradient) -> None:
        for layer in self.layers:
            x = layer.forward(x)
        gradient = loss_gradient(x)
        for layer in reversed(self.layers):
            gradient = layer.backward(gradient)
        values, slopes, means, squares = self.adam_state
        adam(
            values, slopes, means, squares, [], [self.step_count], fused=True,
            lr=self.network.learning_rate, weight_decay=self.network.weight_decay,
            beta1=0.9, beta2=0.999, eps=1e-8, amsgrad=False, maximize=False,
        )  # fmt: skip
        self.steps += 1
        if self.steps % FLUSH_EVERY == 0:
            self._flush()

    def _flush(self) -> None:
        """Zero what is decaying towards the denormal floats, on which a CPU can be many times slower.

        The bounds lie far below Adam's epsilon, and far enough above the denormals to last until the next call.
        """
        bound = torch.finfo(self.flat.dtype).tiny ** (1 / 3)  # 2e-13 in float32
        values, _, means, squares = self.flat
        statistics = [(tensor, bound) for tensor in self.buffers.values() if tensor.is_floating_point()]
        for tensor, least in [(values, bound), (means, bound), (squares, bound**2), *statistics]:
            tensor.copy_(tensor.hardshrink(least))

    def _update_models(self) -> None:
        for tensor in self.buffers.values():
            if not tensor.is_floating_point():  # batch norm's count of batches
                tensor += len(self.replicates[0].batch_sizes)
        stacked = {name: tensor[0] for name, tensor in self.parameters.items()} | self.buffers
        for member, replicate in enumerate(self.replicates):
            for name, tensor in replicate.model.get_submodule("layers").state_dict().items():
                tensor.copy_(stacked[name][member])
