"""Simulated transcriptomes and SNP arrays, each with ten effects. They are made in pieces, to spare memory."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

import cpf_torch

EFFECTS = 10
PIECE = 2000  # columns


def genes(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    """Skewed expression in modules of 20 to 200 genes, in no order, with five factors that all genes share.

    A gene's loading on its module is 0.4 to 0.8, and the shared factors explain a tenth of its variance.
    """
    sizes = rng.integers(20, 201, columns // 20)
    module = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)[:columns])
    activity, shared = rng.standard_normal((module.max() + 1, rows)), rng.standard_normal((5, rows))
    X = np.empty((columns, rows), dtype=np.float32)
    for start in range(0, columns, PIECE):
        own = module[start : start + PIECE]
        loading = rng.uniform(0.4, 0.8, (len(own), 1))
        z = loading * activity[own] + np.sqrt(1 - loading**2) * rng.standard_normal((len(own), rows))
        z = 0.9**0.5 * z + 0.02**0.5 * rng.standard_normal((len(own), 5)) @ shared
        X[start : start + PIECE] = np.log1p(np.exp(rng.normal(2, 1, (len(own), 1)) + z))
    return X.T


def genotypes(rows: int, columns: int, rng: np.random.Generator) -> np.ndarray:
    """Counts of alleles of frequency 0.05 to 0.5, in linkage blocks of 20 variants on average.

    Each haplotype is a thresholded Gaussian chain, whose correlation from one variant to the next is 0.7 to 0.98.
    """
    link = rng.uniform(0.7, 0.98, columns) * (rng.random(columns) > 1 / 20)
    thresholds = ndtri(rng.uniform(0.05, 0.5, columns))
    X, chain = np.empty((columns, rows), dtype=np.int8), rng.standard_normal((2, rows))
    for j in range(columns):
        chain = link[j] * chain + (1 - link[j] ** 2) ** 0.5 * rng.standard_normal((2, rows), dtype=np.float32)
        X[j] = (chain < thresholds[j]).sum(0)
    return X.T


def whole_table(kind: str, rows: int, columns: int, seed: int) -> pd.DataFrame:
    """Of "genes" or of "genotypes"."""
    X = (genes if kind == "genes" else genotypes)(rows, columns, np.random.default_rng([seed, columns]))
    return pd.DataFrame(X, columns=[f"{kind[:-1]}{j}" for j in range(columns)], copy=False)


def ten_effects(kind: str, X: pd.DataFrame, seed: int) -> tuple[cpf_torch.Outcome, list[int]]:
    """The outcome, and the positions of the true features.

    Genes have log hazard ratios of 0.6 for each standard deviation, and about 70% events. Each true genotype
    explains 3% of a continuous trait's variance.
    """
    rng, rows = np.random.default_rng([seed, EFFECTS]), len(X)
    true = rng.choice(X.shape[1], EFFECTS, replace=False)
    z = X.iloc[:, true].to_numpy(dtype=float)
    signal = (z - z.mean(0)) / z.std(0) @ rng.choice([-1, 1], EFFECTS)
    if kind == "genotypes":
        return cpf_torch.Continuous(0.03**0.5 * signal + 0.7**0.5 * rng.standard_normal(rows)), true.tolist()
    time, end = rng.exponential(np.exp(-0.6 * signal)), rng.exponential(4, rows)
    return cpf_torch.Survival(np.minimum(time, end), time <= end), true.tolist()
