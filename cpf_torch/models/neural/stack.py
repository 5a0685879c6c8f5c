"""Replicates of one network, trained as one batch of weight matrices."""

from collections.abc import Callable, Hashable, Sequence
from itertools import islice

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from cpf_torch._utils.foreign import has_forward_hooks
from cpf_torch.models.neural.base import Model
from cpf_torch.models.neural.deephit import DeepHit
from cpf_torch.models.neural.deepsurv import DeepSurv
from cpf_torch.models.neural.mlp import MLP
from cpf_torch.models.neural.network import ACTIVATIONS, Network
from cpf_torch.models.neural.replicate import Replicate
from cpf_torch.models.neural.stacked_layers import DropoutMasks, Slots, StackedBatchNorm, StackedLinear
from cpf_torch.models.neural.gates import InputGates
from cpf_torch.models.neural.stacked_layers import StackedGates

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
        self.first_row = torch.arange(len(replicates)) * rows
        # A meta tensor has no generator of its own.
        source = device if device.type != "meta" else "cpu"
        self.generators = [torch.Generator(source).manual_seed(r.draw_seed()) for r in replicates]
        self.step_count, self.steps = torch.zeros((), device=device, dtype=torch.float32), 0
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
        self.layers: list[Callable[[Tensor], Tensor]] = []
        self.dropout_rate, self.dropout_widths, width = 0.0, [], 0
        for name, layer in self.network.layers.named_children():
            if isinstance(layer, nn.Linear):
                self.layers.append(StackedLinear(slots[f"{name}.weight"], slots.get(f"{name}.bias")))
                width = layer.out_features
            elif isinstance(layer, nn.BatchNorm1d):
                weight, bias = slots[f"{name}.weight"], slots[f"{name}.bias"]
                mean, var = buffers[f"{name}.running_mean"], buffers[f"{name}.running_var"]
                self.layers.append(StackedBatchNorm(layer, weight, bias, mean, var))
            elif isinstance(layer, InputGates):
                self.layers.append(StackedGates(slots[f"{name}.weight"], self.network.hparams["gate_penalty"]))
            elif isinstance(layer, nn.Dropout):
                self.layers.append(self._drop_out)
                self.dropout_rate = layer.p
                self.dropout_widths.append(width)
            else:
                self.layers.append(layer.forward)
        self.learning = [x for x in self.layers if isinstance(x, StackedLinear | StackedBatchNorm | StackedGates)]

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
        targets = [target[order].split(sizes, 1) for target in self.targets]
        design = {part: values[order].split(sizes, 1) for part, values in self.design.items()}
        for step, (rows, *batch) in enumerate(zip(order.split(sizes, 1), *targets, strict=True)):
            x = self.x.index_select(0, rows.flatten()).view(*rows.shape, -1)
            self.masks = iter(dropout.draw(x) if self.dropout_widths else [])
            self._step(x, batch, {part: batches[step] for part, batches in design.items()})
        self._update_models()

    def _drop_out(self, x: Tensor) -> Tensor:
        return next(self.masks) * x

    def _step(self, x: Tensor, targets: list[Tensor], design: dict[str, Tensor]) -> None:
        for layer in self.layers:
            x = layer(x)
        losses = self.network.criterion(x, *targets, **design)  # (R,)
        sources = [source for layer in self.learning for source in layer.sources]
        gradients = iter(torch.autograd.grad(losses.sum(), sources))
        with torch.no_grad():
            for learner in self.learning:
                learner.store(*islice(gradients, len(learner.sources)))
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
