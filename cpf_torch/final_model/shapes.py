"""The rises and falls of a curve that the data bear out, allowing for the search among its points."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, pairwise

import numpy as np
from scipy.special import ndtri

from cpf_torch.final_model.contrasts import Profile
from cpf_torch.regression.fit import CONFIDENCE

# A spline overshoots a step by up to a tenth of its height, however many rows there are. So a stretch must
# exceed a share of the curve's range, and not merely 0.
RINGING = 0.04
DRAWS = 4000  # they give the critical value to about 0.03


@cache
def _normals(count: int) -> np.ndarray:
    """Nodes for an integral, and so the same under every seed."""
    return np.random.default_rng(0).standard_normal((DRAWS, count))


def simultaneous_bar(covariance: np.ndarray) -> float:
    """What the largest fall between any two points, in standard errors, stays under in 95% of flat curves."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    first, second = np.triu_indices(len(root), 1)
    differences = root[:, first] - root[:, second]
    differences /= np.linalg.norm(differences, axis=0).clip(min=np.finfo(float).tiny)
    return float(np.quantile((_normals(len(root)) @ differences).max(1), CONFIDENCE))


def confirmed_turns(profile: Profile, places: Sequence[int]) -> list[int]:
    """Among `places` in order, the ends of the longest run of clear rises and falls in turn. Empty if flat."""
    covariance = profile.covariance[np.ix_(places, places)]
    bar = simultaneous_bar(covariance) * profile.fit.critical_value / ndtri((1 + CONFIDENCE) / 2)
    margin = RINGING * np.ptp(profile.heights[list(places)])
    # The best run that ends at each place with a rise or a fall: its stretches, their height, and its points.
    runs: dict[tuple[int, bool], tuple[int, float, list[int]]] = {}
    for start, end in combinations(places, 2):
        stretch = profile.between(end, start)
        height, rises = abs(stretch.point), stretch.point > 0
        if height > margin and stretch.evidence * (1 - margin / height) > bar:
            count, total, turns = runs.get((start, not rises), (0, 0.0, [start]))
            run = (count + 1, total + height, [*turns, end])
            runs[end, rises] = max(runs.get((end, rises), run), run)
    return max(runs.values())[2] if runs else []


def contrary_share(profile: Profile, places: Sequence[int], inner_turns: Sequence[int], rises: bool) -> float:
    """The curve's largest move against a shape that first `rises` or falls, as a share of its range."""
    heights, largest = profile.heights[list(places)] * (1 if rises else -1), 0.0
    for start, end in pairwise([0, *map(list(places).index, inner_turns), len(places) - 1]):
        stretch = heights[start : end + 1]
        largest, heights = max(largest, (np.maximum.accumulate(stretch) - stretch).max()), -heights
    return float(largest / np.ptp(heights))
