"""Any supported model, seen as a network followed by a map from its raw outputs to M."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cpf_torch._utils.devices import callers_default
from cpf_torch._utils.modes import evaluating as in_eval_mode
from cpf_torch.errors import InputError
from cpf_torch.outcomes.base import Times
from cpf_torch.statistics.pycox_heads import is_torchtuples, pycox_head

NOT_FINITE = "predict returned NaN or infinite values, so no statistic can be computed from it."


@dataclass
class Predictor:
    network: Callable[[Tensor], Any]
    head: Callable[[Tensor], Tensor] | None
    module: nn.Module | None  # the owner of the parameters, where it is known

    def raw(self, inputs: Tensor) -> Tensor:
        """The network's outputs, one entry for each row of `inputs`."""
        with callers_default():
            outputs = self.network(inputs)
        if isinstance(outputs, np.ndarray) and outputs.dtype.kind in "biuf":
            outputs = torch.from_numpy(outputs.copy())
        if not isinstance(outputs, Tensor):
            message = f"predict must return a tensor or array of numbers, not {type(outputs).__name__}."
            raise InputError(message)
        if outputs.shape[:1] != inputs.shape[:1] or outputs.numel() == 0:
            raise InputError(
                f"predict must return one prediction a row, but gave shape {tuple(outputs.shape)} "
                f"for {len(inputs)} rows."
            )
        return outputs.to(inputs.device)

    def respond(self, raw: Tensor) -> Tensor:
        """M, (rows, m), in float64: near a probability of one, float32 would round the differences away."""
        raw = raw.double()
        if self.head is not None:
            raw = self.head(raw)
        return raw.reshape(len(raw), -1)

    def try_on(self, sample: np.ndarray, device: torch.device) -> tuple[Tensor, Tensor]:
        """The rows on the model's device and in its dtype, and their raw outputs, checked."""
        rows = torch.tensor(np.ascontiguousarray(sample))
        state = chain(self.module.parameters(), self.module.buffers()) if self.module is not None else ()
        like = next((tensor for tensor in state if tensor.is_floating_point()), None)
        rows = rows.to(device) if like is None else rows.to(like)
        try:
            raw = self.raw(rows.clone())
        except RuntimeError as error:
            # A function does not say which precision it takes.
            rows = rows.float() if rows.dtype == torch.float64 else rows.double()
            try:
                raw = self.raw(rows.clone())
            except RuntimeError:
                raise InputError(f"predict failed on rows of {rows.shape[1]} columns: {error}") from error
        if not self.respond(raw).isfinite().all():
            raise InputError(NOT_FINITE)
        if not hasattr(self.module, "prediction_head"):
            self._check_repeatable(rows, raw.cpu().double())
        return rows, raw

    def _check_repeatable(self, rows: Tensor, raw: Tensor) -> None:
        half = max(2, len(rows) // 2)
        change = (self.raw(rows[:half].clone()).cpu() - raw[:half]).abs().max()
        spread = (raw - raw.mean(0)).abs().max()
        rounding = 100 * max(torch.finfo(rows.dtype).eps, 1e-7) * (raw.abs().max() + 0.1)
        if change > spread / 100 + rounding:
            raise InputError(
                "predict gave two different predictions for the same row. Switch off dropout and batch "
                "statistics: call .eval() on the model inside the function, or pass the model itself."
            )


@contextmanager
def as_predictor(predict: Any, times: Times, cause: Any) -> Iterator[Predictor]:
    """`predict` in eval mode and without gradients. Each submodule gets its own mode back afterwards."""
    if isinstance(predict, Predictor):  # inside an earlier call, whose times and cause stand
        yield predict
        return
    network = getattr(predict.net, "predict", predict.net) if is_torchtuples(predict) else predict
    if not callable(network):
        raise InputError(
            f"predict must be a torch module, a pycox model or a function, not {type(predict).__name__}. "
            "For a scikit-learn estimator, pass lambda x: estimator.predict(x.numpy())."
        )
    owner = getattr(network, "__self__", network)
    module = owner if isinstance(owner, nn.Module) else None
    modules = [] if module is None else [module]
    with torch.no_grad(), in_eval_mode(*modules):
        head = _head(predict, times, cause)
        if module is not None:
            module.eval()  # again, since pycox switches to training mode as it makes its baseline
        yield Predictor(network, head, module)


evaluating = as_predictor  # its name in 0.2.0


def _head(predict: Any, times: Times, cause: Any) -> Callable[[Tensor], Tensor] | None:
    if hasattr(predict, "prediction_head"):
        return predict.prediction_head(times=times, cause=cause)
    head = pycox_head(predict, times, cause) if is_torchtuples(predict) else None
    if head is None and (times is not None or cause is not None):
        raise InputError(
            "times and cause apply to the survival models of cpf_torch and pycox. "
            "Any other model's output is used as it is, so leave them out."
        )
    return head
