"""The stock layers of R networks, applied at once to activations of shape (R, B, width).

Each parameter arrives as a `Slots`, whose tensors have the members of the stack as their first dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from cpf_torch.models.neural import gates


class Slots(NamedTuple):
    value: Tensor
    gradient: Tensor
    l1: float


class StackedLinear:
    """Autograd carries the gradient as far as this layer's output; the rest goes straight into the slots."""

    def __init__(self, weight: Slots, bias: Slots | None) -> None:
        self.weight, self.bias = weight, bias
        self.kernel = weight.value.mT  # (R, inputs, outputs)
        self.offset = None if bias is None else bias.value.unsqueeze(1)

    def __call__(self, x: Tensor) -> Tensor:
        if self.kernel.shape[-1] == 1:  # BLAS rounds a lone matrix-vector product unlike a batch of them
            output = (x.contiguous() * self.weight.value).sum(-1, keepdim=True)
        else:
            output = torch.bmm(x, self.kernel)
        if self.offset is not None:
            output += self.offset
        self.input, self.sources = x, [output.requires_grad_()]
        return output

    def store(self, of_output: Tensor) -> None:
        weight, bias, of_output = self.weight, self.bias, of_output.contiguous()
        if weight.l1:
            torch.sign(weight.value, out=weight.gradient)
        weight.gradient.baddbmm_(of_output.mT, self.input, beta=weight.l1)
        if bias is not None:
            torch.sum(of_output, 1, out=bias.gradient)
            if bias.l1:
                bias.gradient.add_(bias.value.sign(), alpha=bias.l1)


class StackedGates:
    def __init__(self, weight: Slots, penalty: float) -> None:
        self.weight, self.penalty = weight, penalty

    def __call__(self, x: Tensor) -> Tensor:
        self.shapes = gates.shapes(x)
        output = (self.shapes * self.weight.value.transpose(0, 1)[:, :, None]).sum(0).mul_(gates.SPEED)
        self.sources = [output.requires_grad_()]
        return output

    def store(self, of_output: Tensor) -> None:
        of_loss = self.shapes.mul_(of_output).sum(2).transpose(0, 1)
        of_penalty = gates.penalty_gradient(self.weight.value).mul_(self.penalty)
        torch.add(of_penalty, of_loss, alpha=gates.SPEED, out=self.weight.gradient)


class StackedBatchNorm:
    """The units of all members side by side, as the channels of one batch norm."""

    def __init__(self, layer: nn.BatchNorm1d, weight: Slots, bias: Slots, mean: Tensor, var: Tensor) -> None:
        self.sources = [slots.value.view(-1).detach().requires_grad_() for slots in (weight, bias)]
        self.gradients = [slots.gradient.view(-1) for slots in (weight, bias)]
        self.arguments = (*self.sources, mean.view(-1), var.view(-1), True, layer.momentum, layer.eps, True)

    def __call__(self, x: Tensor) -> Tensor:
        members, rows, width = x.shape
        normalised = torch.batch_norm(x.transpose(0, 1).reshape(rows, -1), *self.arguments)  # type: ignore[arg-type]
        return normalised.view(rows, members, width).transpose(0, 1)

    def store(self, *gradients: Tensor) -> None:
        for slot, gradient in zip(self.gradients, gradients, strict=True):
            slot.copy_(gradient)


class DropoutMasks:
    """Masks for every dropout layer, from each member's own generator.

    Random bits are drawn for many steps at a time and cut into small integers, at a fraction of the cost of
    Bernoulli draws. The rate is met to within 2^-17.
    """

    STEPS = 16

    def __init__(self, rate: float, widths: list[int], rows: int, generators: list[torch.Generator]) -> None:
        self.widths, self.generators = widths, generators
        self.integers = torch.int8 if (rate * 256).is_integer() else torch.int16
        levels = 256**self.integers.itemsize
        dropped = min(round(rate * levels), levels - 1)
        self.least_kept, self.scale = dropped - levels // 2, levels / (levels - dropped)
        self.words = -(-rows * sum(widths) * self.integers.itemsize // 8)  # of 64 bits, for one step
        self.steps_left: list[Tensor] = []

    def draw(self, like: Tensor) -> list[Tensor]:
        """One (R, B, width) mask a layer, for a batch of the size, dtype and device of `like`."""
        members, rows, _ = like.shape
        if not self.steps_left:
            bits = like.new_empty(members, self.STEPS, self.words, dtype=torch.int64)
            for own, generator in zip(bits, self.generators, strict=True):
                own.random_(-(2**63), None, generator=generator)
            self.steps_left = list(bits.view(self.integers).unbind(1))
        draws = self.steps_left.pop()[:, : rows * sum(self.widths)]
        masks = draws.to(like.dtype).ge_(self.least_kept).mul_(self.scale)
        return [part.view(members, rows, -1) for part in masks.split([rows * w for w in self.widths], 1)]
