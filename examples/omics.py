"""Which of 2,000 genes separate responders from the rest, given age and batch? Ends in credible sets."""

import numpy as np
import pandas as pd
from scipy.special import expit

import cpf_torch

SAMPLES, GENES, MODULES = 500, 2000, 100

# Simulated log expression. Genes of one module rise and fall together, and one batch reads high.
rng = np.random.default_rng(0)
batch = rng.choice(["A", "B"], SAMPLES)
module_activity = rng.normal(size=(SAMPLES, MODULES))[:, np.arange(GENES) % MODULES]
expression = 0.6 * module_activity + 0.8 * rng.normal(size=(SAMPLES, GENES))
spread = rng.uniform(0.2, 1.5, GENES)
X = pd.DataFrame(8 + spread * expression + 0.5 * (batch == "B")[:, None]).add_prefix("gene_")

# Eight variable genes matter. Two of them do so at both extremes, which a linear model would miss.
true_genes = rng.choice(np.flatnonzero(spread > 1.42), 8, replace=False)
truth = X.columns[true_genes].tolist()
log_odds = expression[:, true_genes[:6]].sum(axis=1) + (expression[:, true_genes[6:]] ** 2 - 1).sum(axis=1)
response = np.where(rng.random(SAMPLES) < expit(log_odds), "responder", "non-responder")

# The first lies on an amplified stretch of DNA, so five other genes all but copy it.
for passenger in range(5):
    X[f"passenger_{passenger}"] = X[truth[0]] + 0.2 * rng.normal(size=SAMPLES)
X = X.assign(age=rng.normal(60, 10, SAMPLES).round(), batch=batch)

# The cut by variance does not look at the outcome, so it keeps the guarantee. A cut by p-value would not.
result = cpf_torch.select(X, response, fdr=0.2, top_variance=200, adjust=["age", "batch"])
print(result.summary())
print("The simulation's true features:", truth)

# No test can single a gene out from its near copies. A credible set says which few to follow up.
print("Credible sets:", result.credible_sets)
result.plot_inclusion().savefig("omics.png")
