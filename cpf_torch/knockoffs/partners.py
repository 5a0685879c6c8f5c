"""The few columns that clearly predict another.

A ridge penalty alone shrinks a strong neighbour as it does the many weak ones, and whatever is left of that
dependence becomes false discoveries. Columns are held as rows, centred and of unit length.
"""

import math

import numpy as np
import torch
from torch import Tensor

LINEAR, CURVED = 20, 4  # candidates of each kind
MOST_PARTNERS = 12
MOST_ROWS = 5000  # enough to choose partners on


def unit_rows(rows: Tensor) -> Tensor:
    centred = rows - rows.mean(1, keepdim=True)
    return centred / centred.norm(dim=1, keepdim=True).clamp(min=1e-9)


def nearest_columns(columns: Tensor) -> Tensor:
    """For each column, those most correlated with it or with its square. It is among them."""
    plain = unit_rows(columns[:, :: -(-columns.shape[1] // MOST_ROWS)].float())
    squares, found = unit_rows(plain.square()), []
    for part, squared in zip(plain.split(512), squares.split(512), strict=True):
        linear = (part @ plain.T).abs_().topk(min(LINEAR + 1, len(plain))).indices
        curved = (
            (squared @ squares.T)
            .abs_()
            .maximum((squared @ plain.T).abs_())
            .maximum((part @ squares.T).abs_())
        )
        found.append(
            torch.cat([linear, curved.scatter_(1, linear, -1).topk(min(CURVED, len(plain))).indices], 1)
        )
    return torch.cat(found)


def neighbours(nearest: Tensor, own: Tensor) -> Tensor:
    """The columns that `nearest_columns` lists for any of `own`, less those themselves."""
    near = nearest[own].unique()
    return near[~torch.isin(near, own)]


def choose_partners(candidates: Tensor, targets: Tensor, searched: int) -> list[int]:
    """Positions among `candidates`, by forward selection at a level that pays for `searched` columns."""
    stride, count = -(-targets.shape[1] // MOST_ROWS), len(candidates)
    chosen = torch.cat([candidates[:, ::stride], targets[:, ::stride]])
    gram, N = (chosen @ chosen.T).cpu().numpy(), chosen.shape[1]
    needed, partners = -math.expm1(-(1.5 * math.log(searched) + 2) / N), []
    for _ in range(min(MOST_PARTNERS * len(targets), count, N // 8)):
        variance = np.where(gram.diagonal() > 1e-7 / stride, gram.diagonal(), np.inf)
        gain = (gram[:count, count:] ** 2 / variance[count:]).max(1) / variance[:count]
        if gain[best := int(gain.argmax())] < needed:
            break
        gram = gram - np.outer(gram[best], gram[best] / gram[best, best])
        partners.append(best)
    return partners


def explained(candidates: Tensor, target: np.ndarray, searched: int) -> np.ndarray:
    """The least-squares fit of the centred `target` (N,) to its partners among `candidates`."""
    y = torch.from_numpy(target - target.mean()).to(candidates)
    chosen = candidates[choose_partners(candidates, unit_rows(y[None]), searched)]
    gram = chosen @ chosen.T + 1e-9 * torch.eye(len(chosen)).to(chosen)
    return (torch.linalg.solve(gram, chosen @ y) @ chosen).cpu().numpy()
