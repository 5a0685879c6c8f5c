"""A torch module's training and eval modes."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn


@contextmanager
def evaluating(*modules: nn.Module) -> Iterator[None]:
    """Eval mode, after which every part returns to its own mode."""
    modes = {part: part.training for module in modules for part in module.modules()}
    try:
        for module in modules:
            module.eval()
        yield
    finally:
        for module in modules:
            module.train(modes[module])  # a model's own train() may do more than set the flags
        for part, training in modes.items():
            part.training = training
