"""What a single run keeps of a network's training, beside its result."""

import io
from typing import Any

import pandas as pd
import torch

from cpf_torch._utils.text import spreadsheet_cell
from cpf_torch.knockoffs.blinding import Blinded
from cpf_torch.result import Result

CHECKPOINT, INPUTS, LOSSES = TRAINING_FILES = ("best.ckpt", "inputs.csv", "losses.csv")


def training_files(result: Result) -> dict[str, str | bytes]:
    """By name. `result` has its model and design, as after `keep=True`, if a network was trained."""
    if not result.fit.losses:
        return {}
    losses = pd.DataFrame(result.fit.losses).add_suffix("_loss")
    by_epoch = losses.set_axis(losses.index + 1).to_csv(index_label="epoch")
    return {CHECKPOINT: _checkpoint(result.model), INPUTS: _inputs(result), LOSSES: by_epoch}


def _checkpoint(model: Any) -> bytes:
    """The best epoch's weights in Lightning's format. A user's module is saved without our wrapper."""
    import lightning

    from cpf_torch.models.neural.wrapped import Wrapped

    module = model.module if isinstance(model, Wrapped) else model
    state = {
        name: part.cpu() if torch.is_tensor(part) else part for name, part in module.state_dict().items()
    }
    checkpoint = {"state_dict": state, "pytorch-lightning_version": lightning.__version__}
    if isinstance(module, lightning.LightningModule):
        checkpoint[module.CHECKPOINT_HYPER_PARAMS_KEY] = dict(module.hparams)
        module.on_save_checkpoint(checkpoint)
    torch.save(checkpoint, file := io.BytesIO())
    return file.getvalue()


def _inputs(result: Result) -> str:
    """Which feature each input of the network stands for, and whether it is that feature's knockoff."""
    design = result.design
    assert isinstance(design, Blinded)
    tested = [feature.name for feature in result.features if feature.group is not None]
    # Each list is in the order of X, as the sources are.
    sources = [*design.source[~design.free].unique().tolist(), *design.source[design.free].unique().tolist()]
    names = dict(zip(sources, [*tested, *result.settings.adjust], strict=True))
    rows = enumerate(zip(design.source.tolist(), design.sign.tolist(), strict=True))
    lines = [f"{place},{spreadsheet_cell(names[source])},{sign < 0}\n" for place, (source, sign) in rows]
    return "input,feature,knockoff\n" + "".join(lines)
