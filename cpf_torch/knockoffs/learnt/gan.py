"""KnockoffGAN: a generator that is trained against a swap discriminator, a critic and an estimate of information."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from cpf_torch._utils.checks import real_number
from cpf_torch.knockoffs.learnt.base import GeneratingSampler
from cpf_torch.knockoffs.learnt.layers import MEAN_SIZE, correction, linear
from cpf_torch.knockoffs.learnt.margins import dealt_like

HINTED = 0.9  # the share of the swaps that the discriminator is told
GRADIENT_PENALTY = 10.0  # Gulrajani and others' weight
ADVERSARY_SPEED = 20.0  # longer steps stand in for the several that they take for each of the generator's
DISCRIMINATOR_DECAY = 10.0  # a discriminator that memorises the rows drives the generator to copies
MINE_UNITS = 4  # for each column


class GANSampler(GeneratingSampler):
    """KnockoffGAN, `knockoffs="gan"`. It takes groups, adjustment covariates and two-valued columns.

    Args:
        critic_weight: The paper's mu, on the Wasserstein critic. Every loss is taken for one column.
        information_weight: Its lambda, on the mutual information of a column and its knockoff.
        hidden: Units in each hidden layer.
        steps: By default 100 epochs, and 400 steps at most. A Trainer stops there too.
        learning_rate: The generator's.
        seed: Fixes the training.

    Raises:
        TrainingError: From `fit`, if training diverges. A collapse to copies gives an `AnalysisWarning`.

    References:
        Jordon, Yoon and van der Schaar (2019). KnockoffGAN: generating knockoffs for feature selection using
        generative adversarial networks. International Conference on Learning Representations.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).gamma(2, size=(200, 4))
        >>> GANSampler(steps=20).fit(X).draw(seed=0).shape
        (200, 4)
    """

    name, title = "gan", "GANSampler"
    description = "knockoffs from a generative adversarial network (KnockoffGAN)"
    default_epochs, most_default_steps = 100, 400

    def __init__(
        self,
        *,
        critic_weight: float = 0.1,
        information_weight: float = 0.03,
        hidden: int = 128,
        steps: int | None = None,
        batch_size: int = 256,
        learning_rate: float = 2e-4,
        seed: int = 0,
        progress: bool = False,
    ) -> None:
        super().__init__(hidden, steps, batch_size, learning_rate, seed, progress)
        self.critic_weight = real_number("critic_weight", critic_weight)
        self.information_weight = real_number("information_weight", information_weight)
        self.save_hyperparameters()

    def build(self, p: int, generator: torch.Generator) -> None:
        super().build(p, generator)
        self.discriminator = SwapDiscriminator(p, self.hidden, generator)
        inner, outer = linear(p, self.hidden, generator), linear(self.hidden, 1, generator)
        self.critic = nn.Sequential(inner, nn.SiLU(), outer)
        self.information = MutualInformation(p, generator)

    def parameter_groups(self) -> list[dict[str, Any]]:
        short_memory = {"betas": (0.5, 0.999)}  # momentum makes adversaries circle each other
        adversary = short_memory | {"lr": ADVERSARY_SPEED * self.learning_rate}
        decayed = adversary | {"weight_decay": DISCRIMINATOR_DECAY}
        return [
            {"params": list(self.generator.parameters()), **short_memory},
            {"params": list(self.discriminator.parameters()), **decayed},
            {"params": [*self.critic.parameters(), *self.information.parameters()], **adversary},
        ]

    def loss(self, intervals: Tensor) -> Tensor:
        """The adversaries' loss. The generator gets its gradient reversed, so one optimiser plays both sides."""
        Z = self.margins.scores(intervals)
        Z_tilde = dealt_like(Z, self.generator(Z, self.random(torch.randn, *Z.shape)))
        swap_loss = self._swap_loss(Z, opposed(Z_tilde, 1))
        critic_loss = self._critic_loss(Z, opposed(Z_tilde, self.critic_weight))
        return swap_loss + critic_loss - self.information(Z, opposed(Z_tilde, self.information_weight)).mean()

    def _swap_loss(self, Z: Tensor, Z_tilde: Tensor) -> Tensor:
        """The cross-entropy of the guesses at the swaps that were not hinted."""
        swapped, hinted = self.random_swaps(len(Z)), self.random_swaps(len(Z), HINTED)
        first, second = torch.where(swapped, Z_tilde, Z), torch.where(swapped, Z, Z_tilde)
        hint = hinted * (1 - 2 * swapped.to(Z.dtype))
        log_odds = self.discriminator(first, second, hint)
        errors = binary_cross_entropy_with_logits(log_odds, swapped.to(log_odds), reduction="none")
        return (errors * ~hinted).mean() / (1 - HINTED)

    def _critic_loss(self, Z: Tensor, Z_tilde: Tensor) -> Tensor:
        """Wasserstein's loss between the rows and their knockoffs, with a gradient penalty."""
        loss = (self.critic(Z_tilde) - self.critic(Z)).mean()
        if torch.is_grad_enabled():
            share = self.random(torch.rand, len(Z), 1)
            between = torch.lerp(Z, Z_tilde.detach().to(Z), share).requires_grad_()
            (slope,) = torch.autograd.grad(self.critic(between).sum(), between, create_graph=True)
            loss = loss + GRADIENT_PENALTY * (slope.norm(dim=1) - 1).square().mean()
        return loss / Z.shape[1] ** 0.5  # distances between rows grow so


def opposed(values: Tensor, weight: float) -> Tensor:
    """The same values, whose gradient is multiplied by -weight."""
    return values.detach() - weight * (values - values.detach())


class SwapDiscriminator(nn.Module):
    """The log odds that each pair was swapped. They change sign with the pair's order, as the true odds must."""

    def __init__(self, p: int, hidden: int, generator: torch.Generator) -> None:
        super().__init__()
        self.direct = linear(4 * p, 2 * p, None)
        self.network = correction(4 * p, hidden, 2 * p, generator)

    def forward(self, first: Tensor, second: Tensor, hint: Tensor) -> Tensor:
        """`hint` is 1 where the original is known to be first, -1 where it is second, and otherwise 0."""
        difference, size_difference = first - second, first.abs() - second.abs()
        values = torch.cat([(first + second) / 2, difference * hint], 1)
        sizes = torch.cat([first.abs() + second.abs() - 2 * MEAN_SIZE, size_difference * hint], 1)
        context = torch.cat([values, sizes], 1)
        by_value, by_size = (self.direct(context) + self.network(context)).chunk(2, 1)
        return difference * by_value + size_difference * by_size


class MutualInformation(nn.Module):
    """For each column, Donsker and Varadhan's bound on its information about its knockoff (MINE)."""

    def __init__(self, p: int, generator: torch.Generator) -> None:
        super().__init__()
        self.inner = nn.Parameter(0.5 * torch.randn(3, MINE_UNITS, 1, p, generator=generator))
        self.outer = nn.Parameter(0.1 * torch.randn(MINE_UNITS, 1, p, generator=generator))

    def forward(self, Z: Tensor, Z_tilde: Tensor) -> Tensor:
        own, other, bias = self.inner
        from_knockoff = other * Z_tilde + bias
        paired = (self.outer * torch.tanh(own * Z + from_knockoff)).sum(0)
        unpaired = (self.outer * torch.tanh(own * Z.roll(1, 0) + from_knockoff)).sum(0)
        return paired.mean(0) - unpaired.logsumexp(0) + math.log(len(Z))
