"""What the sum of single effects found: credible sets and inclusion probabilities."""

import math
from dataclasses import dataclass

from cpf_torch.tables.names import Name

COVERAGE = 0.95
LEAST_CORRELATION = 0.5  # SuSiE's rule. A set with a weaker pair is a loose module,
MOST_UNRELATED = 3  # unless it has so few members that they can be followed up one by one


def is_loose(size: int, least_correlation: float) -> bool:
    return size > MOST_UNRELATED and least_correlation < LEAST_CORRELATION


@dataclass(frozen=True)
class CredibleSet:
    members: list[Name]  # the likeliest first
    log_bayes_factor: float  # of its effect, against none
    least_correlation: float  # in absolute value, between two members

    @property
    def lead(self) -> Name:
        return self.members[0]

    @property
    def is_loose(self) -> bool:
        return is_loose(len(self.members), self.least_correlation)


@dataclass(frozen=True)
class Inclusion:
    probabilities: list[float]  # by feature; NaN for one that was set aside
    sets: list[CredibleSet]  # the strongest first
    is_diffuse: bool  # whether there is no set, though the features together plainly predict the outcome

    @property
    def has_failed(self) -> bool:
        return all(map(math.isnan, self.probabilities))

    def check(self, names: list[Name]) -> None:
        """Raises ValueError unless it fits features of these names."""
        if len(self.probabilities) != len(names) or any(p < 0 or p > 1 for p in self.probabilities):
            raise ValueError("inclusion does not hold one probability for each feature")
        known = set(names)
        if not all(each.members and known.issuperset(each.members) for each in self.sets):
            raise ValueError("a credible set is empty, or names a feature that was not tested")
