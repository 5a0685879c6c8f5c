"""Select with a LightningModule and a Trainer of your own. Ends in a plot of W.

A plain torch module needs none of this: give it as `model=`, and `select` trains it.
"""

import lightning
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import cpf_torch


class SparseRegressor(lightning.LightningModule):
    """One hidden layer, with a group lasso that lets it drop whole inputs."""

    def __init__(self, n_inputs: int, penalty: float = 0.02) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(n_inputs, 32), nn.SiLU(), nn.Linear(32, 1))
        self.penalty = penalty

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)[:, 0]

    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, y = batch
        input_sizes = self.layers[0].weight.norm(dim=0)
        return nn.functional.mse_loss(self(x), y) + self.penalty * input_sizes.sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.02)


def network_importance(Z: Tensor, outcome: cpf_torch.Continuous) -> Tensor:
    """Z holds the features and their knockoffs, blinded. So any training and tuning keeps the guarantee."""
    y = outcome.targets[0].to(Z)
    rows = TensorDataset(Z, (y - y.mean()) / y.std())
    model = SparseRegressor(Z.shape[1])
    trainer = lightning.Trainer(
        max_epochs=30, devices=1, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(model, DataLoader(rows, batch_size=200, shuffle=True))
    return cpf_torch.cpf(model, Z)


rng = np.random.default_rng(0)
X = rng.normal(size=(1000, 30))
truth = list(range(8))
y = X[:, :4].sum(axis=1) + (X[:, 4:8] ** 2).sum(axis=1) + rng.normal(size=1000)

result = cpf_torch.select(X, y, fdr=0.2, statistic=network_importance, p_values=False, check_fit=False)
print(result.summary())
print("The simulation's true features:", truth)

result.plot_statistics(top=20).savefig("own_lightning_model.png")
