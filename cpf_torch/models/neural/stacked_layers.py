"""The stock layers of R networks, applied at once, with their derivatives written out.

Networks this small spend more time in autograd's bookkeeping than in arithmetic. So each layer has a `backward`,
which takes the gradient of its output, stores those of its parameters, and returns that of its input. It may
overwrite what it is given.

Activations have the shape (B, R * width): each row of a batch has the units of all members side by side.
Each parameter arrives as a `Slots`, whose tensors have the members of the stack as their first dimension.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from cpf_torch.models.neural import gates

# The kernels that autograd would call.
RELU_BACKWARD = torch.ops.aten.threshold_backward.default
BATCH_NORM_BACKWARD = torch.ops.aten.native_batch_norm_backward.default


class Slots(NamedTuple):
    value: Tensor
    gradient: Tensor
    l1: float


class StackedLayer(Protocol):
    def forward(self, x: Tensor) -> Tensor: ...

    def backward(self, of_output: Tensor) -> Tensor: ...


def by_member(activations: Tensor, members: int) -> Tensor:
    """Contiguous activations, seen as (R, B, width)."""
    rows, units = activations.shape
    width = units // members
    return activations.as_strided((members, rows, width), (width, units, 1))


def side_by_side(each: Tensor) -> Tensor:
    """The inverse of `by_member`."""
    return each.transpose(0, 1).contiguous().flatten(1)


class StackedLinear:
    def __init__(self, weight: Slots, bias: Slots | None, is_first: bool) -> None:
        self.weight, self.bias, self.is_first = weight, bias, is_first
        self.members, self.outputs, self.inputs = weight.value.shape
        self.kernel = weight.value.mT
        self.flat_bias = bias and Slots(bias.value.view(-1), bias.gradient.view(-1), bias.l1)

    def forward(self, x: Tensor) -> Tensor:
        self.input = by_member(x, self.members)
        if self.outputs == 1:  # BLAS rounds a lone matrix-vector product unlike a batch of them
            output = (x.view(-1, self.members, self.inputs) * self.weight.value[:, 0]).sum(-1, keepdim=True)
        else:
            output = torch.bmm(self.input, self.kernel).transpose(0, 1)
        if self.bias is None:
            return output.contiguous().flatten(1)
        # The addition also lays the members side by side.
        return torch.add(output, self.bias.value, out=x.new_empty(output.shape)).flatten(1)

    def backward(self, of_output: Tensor) -> Tensor:
        weight, bias, of_each = self.weight, self.flat_bias, by_member(of_output, self.members)
        if weight.l1:
            torch.sign(weight.value, out=weight.gradient)
        weight.gradient.baddbmm_(of_each.mT, self.input, beta=weight.l1)
        if bias:
            torch.sum(of_output, 0, out=bias.gradient)
            if bias.l1:
                bias.gradient.add_(bias.value.sign(), alpha=bias.l1)
        # Nothing needs the gradient of the data, and it would be the largest product of the step.
        return of_output if self.is_first else side_by_side(torch.bmm(of_each, weight.value))


class StackedGates:
    """It is always the first layer, so it passes no gradient on."""

    def __init__(self, weight: Slots, penalty: float) -> None:
        self.weight, self.penalty = weight, penalty
        self.by_shape = weight.value.transpose(0, 1)[:, None]  # (shapes, 1, R, inputs)

    def forward(self, x: Tensor) -> Tensor:
        self.shapes = gates.shapes(x.view(len(x), *self.by_shape.shape[2:]))
        return gates.weighted_sum(self.shapes, self.by_shape).view(x.shape)

    def backward(self, of_output: Tensor) -> Tensor:
        of_loss = self.shapes.mul_(of_output.view(self.shapes.shape[1:])).sum(1).transpose(0, 1)
        of_penalty = gates.penalty_gradient(self.weight.value).mul_(self.penalty)
        torch.add(of_penalty, of_loss, alpha=gates.SPEED, out=self.weight.gradient)
        return of_output


class StackedBatchNorm:
    """The units of all members are the channels of one batch norm."""

    def __init__(self, layer: nn.BatchNorm1d, weight: Slots, bias: Slots, mean: Tensor, var: Tensor) -> None:
        self.weight, self.bias = weight.value.view(-1), bias.value.view(-1)
        self.of_weight, self.of_bias = weight.gradient.view(-1), bias.gradient.view(-1)
        self.running = mean.view(-1), var.view(-1)
        self.momentum, self.eps = layer.momentum or 0.0, layer.eps

    def forward(self, x: Tensor) -> Tensor:
        self.input = x
        output, self.mean, self.inverse_std = torch.native_batch_norm(
            x, self.weight, self.bias, *self.running, True, self.momentum, self.eps
        )
        return output

    def backward(self, of_output: Tensor) -> Tensor:
        of_input, of_weight, of_bias = BATCH_NORM_BACKWARD(
            of_output,
            self.input,
            self.weight,
            None,
            None,
            self.mean,
            self.inverse_std,
            True,
            self.eps,
            [True] * 3,
        )
        self.of_weight.copy_(of_weight)
        self.of_bias.copy_(of_bias)
        return of_input


class StackedReLU:
    def forward(self, x: Tensor) -> Tensor:
        self.output = x.relu_()
        return self.output

    def backward(self, of_output: Tensor) -> Tensor:
        return RELU_BACKWARD(of_output, self.output, 0)


class StackedActivation:
    """Any other activation, through autograd."""

    def __init__(self, layer: nn.Module) -> None:
        self.function = layer.forward

    def forward(self, x: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            output = self.function(x)
            (self.slope,) = torch.autograd.grad(output.sum(), x)
        return output.detach()

    def backward(self, of_output: Tensor) -> Tensor:
        return of_output.mul_(self.slope)


class StackedDropout:
    def __init__(self, next_mask: Callable[[], Tensor]) -> None:
        self.next_mask = next_mask

    def forward(self, x: Tensor) -> Tensor:
        self.mask = self.next_mask()
        return x.mul_(
            self.mask
        )  # a ReLU reads only the signs of its output, and a dropped unit has no gradient

    def backward(self, of_output: Tensor) -> Tensor:
        return of_output.mul_(self.mask)


class DropoutMasks:
    """Masks for every dropout layer, from each member's own generator.

    Random bits are drawn for many steps at a time and cut into small integers, at a fraction of the cost of
    Bernoulli draws. The rate is met to within 2^-17.
    """

    STEPS = 16  # a multiple of 8, so that the draws fill whole words of 64 bits

    def __init__(self, rate: float, widths: list[int], rows: int, generators: list[torch.Generator]) -> None:
        self.widths, self.generators = widths, generators
        self.integers = torch.int8 if (rate * 256).is_integer() else torch.int16
        levels = 256**self.integers.itemsize
        dropped = min(round(rate * levels), levels - 1)
        self.least_kept, self.scale = dropped - levels // 2, levels / (levels - dropped)
        self.rows, self.units = rows, [len(generators) * width for width in widths]
        self.steps_left: list[Tensor] = []

    def draw(self, like: Tensor) -> list[Tensor]:
        """One mask a layer, for activations with the rows, dtype and device of `like`."""
        if not self.steps_left:
            self._refill(like)
        masks = self.steps_left.pop().to(like.dtype).ge_(self.least_kept).mul_(self.scale)
        return list(masks[: len(like)].split_with_sizes(self.units, 1))

    def _refill(self, like: Tensor) -> None:
        count = self.STEPS * self.rows * sum(self.widths)
        bits = like.new_empty(len(self.generators), count * self.integers.itemsize // 8, dtype=torch.int64)
        for own, generator in zip(bits, self.generators, strict=True):
            own.random_(-(2**63), None, generator=generator)
        draws = bits.view(self.integers).view(len(bits), self.STEPS * self.rows, -1)
        layers = [side_by_side(layer) for layer in draws.split(self.widths, 2)]
        self.steps_left = list(torch.cat(layers, 1).split(self.rows))
