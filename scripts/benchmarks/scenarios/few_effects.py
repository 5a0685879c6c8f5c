"""Tables with a few planted effects, on which the p-values are measured."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.datasets import load_breast_cancer

from cpf_torch.outcomes import Continuous, Outcome, Survival
from cpf_torch.simulation.simulate import ar_features, draw_binary, draw_cox, draw_fine_gray
from scenarios import real_tables
from scenarios.ten_effects import three_classes

Table = Callable[[np.random.Generator], pd.DataFrame]
Signal = Callable[[np.ndarray], np.ndarray]
Draw = Callable[[np.ndarray, np.random.Generator], Outcome]


def scores(table: pd.DataFrame) -> np.ndarray:
    """Normal scores, clipped at 3."""
    return ndtri((table.rank().to_numpy() - 0.5) / len(table)).clip(-3, 3)


def three_shapes(size: float) -> Signal:
    """A line, a parabola and a sine, each with a standard deviation of about `size`."""
    return lambda z: size * (z[:, 0] + 0.7 * z[:, 1] ** 2 + 1.4 * np.sin(2 * z[:, 2]))


def three_lines(size: float) -> Signal:
    return lambda z: size * z.sum(1)


def normal_noise(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    return Continuous(signal + rng.standard_normal(len(signal)))


def few_events(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    """Follow-up ends at the 30th event."""
    time = rng.standard_exponential(len(signal)) * np.exp(-signal)
    end = np.sort(time)[29]
    return Survival(time.clip(max=end), time <= end)


OUTCOMES: dict[str, Draw] = {
    "continuous": normal_noise,
    "binary": lambda signal, rng: draw_binary(2 * (signal - signal.mean()), rng),
    "Cox": lambda signal, rng: draw_cox(1.2 * signal, rng, censoring_rate=0.5),
    "Fine-Gray": lambda signal, rng: draw_fine_gray(1.2 * signal, rng, censoring_rate=0.5),
}


@dataclass(frozen=True)
class Planted:
    """Effects of three random columns with many values. `spoil` changes the table after the outcome is drawn."""

    table: Table
    signal: Signal
    draw: Draw = normal_noise
    spoil: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] | None = None
    noise_scale: Signal | None = None

    def __call__(self, seed: int) -> tuple[pd.DataFrame, Outcome, list[str]]:
        rng = np.random.default_rng([seed, 11])
        X = self.table(rng)
        numbers = X.select_dtypes("number")
        truth = rng.choice(numbers.columns[numbers.nunique() > 10], 3, replace=False).tolist()
        z = scores(X[truth])
        signal = self.signal(z)
        if self.noise_scale:
            y = Continuous(signal + self.noise_scale(z) * rng.standard_normal(len(z)))
        else:
            y = self.draw(signal, rng)
        return self.spoil(X, rng) if self.spoil else X, y, truth


def gaussian(rows: int, columns: int, correlation: float) -> Table:
    return lambda rng: pd.DataFrame(ar_features(rows, columns, correlation, rng)).add_prefix("x")


def real(read: Callable[[], pd.DataFrame]) -> Table:
    read = cache(read)
    return lambda rng: read()


def heavy_tailed_rows(rng: np.random.Generator) -> pd.DataFrame:
    """Multivariate t on 3 degrees of freedom."""
    return gaussian(400, 40, 0.5)(rng).div(np.sqrt(rng.chisquare(3, 400) / 3), axis=0)


def rare_levels(rng: np.random.Generator) -> pd.DataFrame:
    """Beside 10 numbers, 15 indicators of 2% and 15 categories whose rarest level has 1%."""
    X = gaussian(400, 40, 0.5)(rng)
    order = rng.permutation(X.columns)
    X[order[:15]] = (X[order[:15]].rank() > 392).astype(int)
    for name in order[15:30]:
        X[name] = pd.qcut(X[name], [0, 0.5, 0.8, 0.99, 1], labels=list("abcd"))
    return X


def with_gaps(X: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return X.mask(rng.random(X.shape) < 0.2)


def t_noise(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    return Continuous(signal + rng.standard_t(2, len(signal)))


def skewed_noise(signal: np.ndarray, rng: np.random.Generator) -> Outcome:
    return Continuous(signal + rng.lognormal(size=len(signal)))


PBC, LUAD, METABRIC = real(real_tables.pbc), real(real_tables.luad), real(real_tables.metabric)
BUILDINGS = real(real_tables.residential)
BREAST_CANCER = real(lambda: load_breast_cancer(as_frame=True).data)

POWER = {
    **{
        f"400 x 15, {name}": Planted(gaussian(400, 15, 0.4), three_shapes(0.3), draw)
        for name, draw in OUTCOMES.items()
    },
    # The second cause leaves fewer events, so this row has as many of them as the Cox row.
    "400 x 15, Fine-Gray with as many events": Planted(
        gaussian(400, 15, 0.4),
        three_shapes(0.3),
        lambda signal, rng: draw_fine_gray(1.2 * signal, rng, censoring_rate=0.2, incidence=0.8),
    ),
    **{f"pbc, {name}": Planted(PBC, three_shapes(0.5), draw) for name, draw in OUTCOMES.items()},
    "500 x 250, continuous": Planted(gaussian(500, 250, 0.2), three_shapes(0.3)),
}

CLOSE_COLUMNS, STRONG = gaussian(400, 40, 0.7), three_shapes(1.0)
NULLS = {
    **{f"strong curves, {name}": Planted(CLOSE_COLUMNS, STRONG, draw) for name, draw in OUTCOMES.items()},
    "strong curves, three classes": Planted(CLOSE_COLUMNS, STRONG, three_classes),
    "strong products": Planted(CLOSE_COLUMNS, lambda z: z[:, 0] * z[:, 1] + z[:, 1] * z[:, 2] ** 2 / 2),
    "strong curves, 100 x 400": Planted(gaussian(100, 400, 0.7), STRONG),
    "LUAD, continuous": Planted(LUAD, STRONG),
    "LUAD, Cox": Planted(LUAD, STRONG, OUTCOMES["Cox"]),
    "LUAD, 1,000 genes, binary": Planted(real(partial(real_tables.luad, 1000)), STRONG, OUTCOMES["binary"]),
    "breast cancer, binary": Planted(BREAST_CANCER, STRONG, OUTCOMES["binary"]),
    "breast cancer, Cox": Planted(BREAST_CANCER, STRONG, OUTCOMES["Cox"]),
    "METABRIC, continuous": Planted(METABRIC, STRONG),
    "METABRIC, Cox": Planted(METABRIC, STRONG, OUTCOMES["Cox"]),
    "t noise on 2 df, t rows on 3 df": Planted(heavy_tailed_rows, STRONG, t_noise),
    "unequal noise": Planted(CLOSE_COLUMNS, STRONG, noise_scale=lambda z: np.exp(0.7 * z[:, 0])),
    "30 events": Planted(CLOSE_COLUMNS, three_shapes(0.5), few_events),
    "rare levels, skewed noise": Planted(rare_levels, STRONG, skewed_noise),
    "rare levels, binary": Planted(rare_levels, STRONG, OUTCOMES["binary"]),
    "rare levels, 30 events": Planted(rare_levels, three_shapes(0.5), few_events),
    "20% missing, continuous": Planted(CLOSE_COLUMNS, STRONG, spoil=with_gaps),
    "20% missing, Cox": Planted(CLOSE_COLUMNS, STRONG, OUTCOMES["Cox"], with_gaps),
    **{
        f"60 rows, {name}": Planted(gaussian(60, 20, 0.5), STRONG, OUTCOMES[name])
        for name in ("continuous", "binary", "Cox")
    },
}

SETS = {
    "breast cancer": Planted(BREAST_CANCER, three_lines(0.6)),
    "buildings": Planted(BUILDINGS, three_lines(0.6)),
    "400 x 40, correlation 0.95": Planted(gaussian(400, 40, 0.95), three_lines(0.3)),
}
