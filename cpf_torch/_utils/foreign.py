"""The private names of other libraries that we rely on. tests/test_foreign.py shows when one has changed."""

import copy
import re
from typing import Any


def announce_hyperparameters(module: Any) -> None:
    """Have Lightning log and save `hparams`, as after `save_hyperparameters`.

    That method would also take up the arguments of any module that is building this one.
    """
    module._hparams_name, module._hparams_initial = "kwargs", copy.deepcopy(module.hparams)
    module._log_hyperparams = True


def pickled_hyperparameters(state: dict[str, Any]) -> dict[str, Any]:
    """The `hparams` in a Lightning module's pickled state."""
    return state["_hparams"]


def has_trainer(module: Any) -> bool:
    return module._trainer is not None


def before_batch_transfer(module: Any, batch: Any) -> Any:
    """The batch after that hook of the module or of its data module, whichever the Trainer would call."""
    return module._on_before_batch_transfer(batch, dataloader_idx=0)


def averaged_models(trainer: Any) -> list[Any]:
    """The copies of a module that Lightning's weight-averaging callbacks hold."""
    copies = [getattr(callback, "_average_model", None) for callback in trainer.callbacks]
    return [getattr(each, "module", each) for each in copies if each is not None]


def wrapped_sampler(distributed: Any) -> Any:
    """The user's sampler, if Lightning wrapped one to make this DistributedSampler; or else that itself."""
    return getattr(distributed.dataset, "_sampler", distributed)


def has_forward_hooks(module: Any) -> bool:
    """Whether it has any of its own, or there are any for all modules."""
    from torch import nn  # here, since `cpf --help` imports this file

    for_all = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    return bool(module._forward_hooks or module._forward_pre_hooks or for_all)


def predicts_risk(estimator: Any) -> bool:
    """Whether a larger prediction means an earlier event, as scikit-survival's own `score` decides it."""
    return getattr(estimator, "_predict_risk_score", True)


def stata_label_sets(reader: Any) -> list[str]:
    """The name of each column's set of value labels, which pandas' Stata reader does not publish."""
    return reader._lbllist


def take_as_numbers(parser: Any, pattern: re.Pattern[str]) -> None:
    """Have an argparse parser take the words that match for negative numbers, and not for flags."""
    parser._negative_number_matcher = pattern


def onednn_linear(inputs: Any, weight: Any, bias: Any, then_relu: bool) -> Any:
    """A linear layer, and any ReLU after it, as the one oneDNN call that `torch.compile` would make."""
    import torch  # here, since `cpf --help` imports this file

    return torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "relu" if then_relu else "none", [], "")
