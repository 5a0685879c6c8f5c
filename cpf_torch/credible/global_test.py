"""Whether the columns together predict the outcome, where no single effect stands out.

The statistic is the sum of their squared scores (Goeman's global test). It is compared with what the same
residuals give when their signs are flipped at random.
"""

import torch
from torch import Tensor

from cpf_torch._utils.devices import draw
from cpf_torch.credible.candidates import CHUNK_ENTRIES
from cpf_torch.credible.single_effects import null_model
from cpf_torch.credible.working_model import FittedTable, WorkingModel

FLIPS = (19, *[160] * 3)  # in batches, of which noise seldom needs the second. To beat all is p = 0.002
ROUNDING = 1e-4  # a flip of every sign, which is likely with few clusters, ties with the data


def predicts_plainly(table: FittedTable, generator: torch.Generator) -> bool:
    model = null_model(table)
    units = table.outcome.clusters if table.strata is None else table.strata
    if units is None:
        units = torch.arange(table.inputs.rows, device=model.root.device)
    observed = _statistics(model, model.response[None])
    for count in FLIPS:
        signs = draw(torch.randn, count, 1, len(units), generator=generator, like=model.root).sign()
        flipped = model.less_given(model.response * signs[..., units])
        if not (_statistics(model, flipped) < (1 - ROUNDING) * observed).all():
            return False
    return True


def _statistics(model: WorkingModel, residuals: Tensor) -> Tensor:
    """(B,) from whitened residuals (B, C, N), whatever their length."""
    inputs = model.table.inputs
    tested = torch.from_numpy((inputs.group >= 0).nonzero()[0]).to(residuals.device)
    total = residuals.new_zeros(len(residuals))
    for chosen in tested.split(max(1, CHUNK_ENTRIES // inputs.rows)):
        total += (residuals @ model.whiten(inputs.z[chosen]).T).square().sum((1, 2))
    return total / residuals.square().sum((1, 2))
