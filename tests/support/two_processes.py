"""Trains on rows.pt under DDP, in two CPU processes that talk over the loopback interface."""

import os
import sys

import lightning
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

from cpf_torch.models import DeepSurv, SparseNet

os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo")
X, y, time, event = torch.load("rows.pt")
for case in ("all", "listed", "own shares"):
    for model, targets in ((SparseNet(8), [y]), (DeepSurv(8, [8], seed=0), [time, event])):
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            use_distributed_sampler=case != "own shares",
            max_epochs=2,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )
        rows = TensorDataset(X, *targets)
        if case == "own shares":
            rows = Subset(rows, range(trainer.global_rank, len(rows), 2))
        # An odd count, which the distributed sampler pads with a repeated row.
        loader = DataLoader(rows, 25, sampler=list(range(151)) if case == "listed" else None)
        trainer.fit(model, loader, loader)
        trainer.save_checkpoint(f"{type(model).__name__} {case}.ckpt")
