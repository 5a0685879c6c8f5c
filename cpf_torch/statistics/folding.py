"""A network as a plain list of layers, with dropout removed and batch norm folded into the linear ones."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from cpf_torch._utils.foreign import has_forward_hooks, onednn_linear
from cpf_torch.models.neural.gates import InputGates

Layer = Callable[[Tensor], Tensor]

# Layers that keep the shape (rows, units), so that batch norm after them still acts on the units.
ACTIVATIONS = (nn.LeakyReLU, nn.PReLU, nn.ELU, nn.SELU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid, nn.Softplus)


class Affine(NamedTuple):
    weight: Tensor  # (inputs, outputs)
    bias: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        return torch.mm(inputs, self.weight).add_(self.bias)


def _affine_then_relu(affine: Affine, inputs: Tensor) -> Tensor:
    """Both in one pass over the rows."""
    return onednn_linear(inputs, affine.weight.T, affine.bias, then_relu=True)


def _can_fuse(layer: Layer) -> TypeGuard[Affine]:
    if not (isinstance(layer, Affine) and layer.weight.is_cpu and layer.weight.dtype == torch.float32):
        return False
    return bool(torch.backends.mkldnn.enabled) and _has_onednn()


@cache
def _has_onednn() -> bool:
    one = torch.ones(1, 1, dtype=torch.float32, device="cpu")
    try:
        return bool(onednn_linear(one, one, one[0], then_relu=True) == 2)
    except (AttributeError, RuntimeError):  # this build of torch lacks it
        return False


def _fused(layers: list[Layer]) -> list[Layer]:
    fused: list[Layer] = []
    for layer in layers:
        if layer is torch.relu_ and fused and _can_fuse(before := fused[-1]):
            fused[-1] = partial(_affine_then_relu, before)
        else:
            fused.append(layer)
    return fused


def is_hooked(module: nn.Module) -> bool:
    """Whether calling the module may do anything but run its class's forward."""
    is_replaced = "forward" in vars(module) or type(module).__call__ is not nn.Module.__call__
    return is_replaced or has_forward_hooks(module)


def _acts_as(module: nn.Module, *kinds: type[nn.Module]) -> bool:
    same = any(isinstance(module, kind) and type(module).forward is kind.forward for kind in kinds)
    return same and not is_hooked(module)


def _unnest(module: Any) -> list[nn.Module]:
    """The modules that `module` applies in turn; itself alone where that is not certain."""
    name = "" if is_hooked(module) else f"{type(module).__module__}.{type(module).__name__}"
    if _acts_as(module, nn.Sequential):
        parts = list(module)
    elif name == "torchtuples.practical.MLPVanilla":
        parts = [module.net]
    elif name == "torchtuples.practical.DenseVanillaBlock":
        parts = [module.linear, module.activation, module.batch_norm, module.dropout]
    else:
        return [module]
    return [layer for part in parts if part is not None for layer in _unnest(part)]


def _affine(linear: Any) -> Affine:
    bias = linear.weight.new_zeros(linear.out_features) if linear.bias is None else linear.bias
    return Affine(linear.weight.T, bias)


def _scale_and_shift(norm: Any) -> tuple[Tensor, Tensor]:
    scale = (norm.running_var + norm.eps).rsqrt() * (1 if norm.weight is None else norm.weight)
    return scale, (0 if norm.bias is None else norm.bias) - norm.running_mean * scale


def fold(network: nn.Module) -> tuple[Affine, list[Layer]] | None:
    """The first linear layer and the rest of a network in eval mode; None if it does not start with one."""
    modules = [each for each in _unnest(network) if not _acts_as(each, nn.Identity)]
    modules = [each for each in modules if each.training or not _acts_as(each, nn.Dropout)]
    if not modules or not _acts_as(modules[0], nn.Linear):
        return None
    layers: list[Any] = []
    while modules:
        module = modules.pop(0)
        if _acts_as(module, nn.Linear):
            layers.append(_affine(module))
        elif _acts_as(module, nn.ReLU):
            layers.append(torch.relu_)
        elif _acts_as(module, *ACTIVATIONS):
            layers.append(module)
        elif _acts_as(module, nn.BatchNorm1d) and module.running_var is not None and not module.training:
            scale, shift = _scale_and_shift(module)
            if isinstance(layers[-1], Affine):
                weight, bias = layers.pop()
                layers.append(Affine(weight * scale, bias * scale + shift))
            elif modules and _acts_as(modules[0], nn.Linear):
                weight, bias = _affine(modules.pop(0))
                layers.append(Affine(scale[:, None] * weight, shift @ weight + bias))
            else:
                layers.append(module)
        else:
            layers += [module, *modules]
            break
    for place, layer in enumerate(layers):
        if isinstance(layer, Affine):  # contiguous weights multiply faster
            layers[place] = Affine(layer.weight.contiguous(), layer.bias)
    return layers[0], _fused(layers[1:])


def fold_after_gates(network: nn.Module) -> tuple[InputGates, Affine, list[Layer]] | None:
    """The gates of a network that starts with them, and `fold` of the rest."""
    modules: list[Any] = _unnest(network)
    if not modules or not _acts_as(modules[0], InputGates):
        return None
    folded = fold(nn.Sequential(*modules[1:]))
    return folded and (modules[0], *folded)
