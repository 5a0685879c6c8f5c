"""A strong column with gaps at random, among nulls that correlate 0.2 with it and so tell about its missing values."""

from functools import partial

import numpy as np
import pandas as pd

ROWS, CORRELATION = 3000, 0.2
OTHER_EFFECTS, OTHER_SIZE = 6, 0.15  # independent columns, so that the filter has enough to select
BORDERLINE_SIZE = 0.1  # five standard errors on all rows, so that lost rows show as lost power


def with_gaps(
    kind: str, nulls: int, are_linked: bool, seed: int
) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """With `are_linked`, the nulls correlate 0.2 with each other too. Otherwise only the strong column joins them."""
    rng = np.random.default_rng([seed, 22])
    shared = strong = rng.standard_normal(ROWS)
    loading = CORRELATION**0.5 if are_linked else CORRELATION
    if are_linked:
        strong = loading * shared + (1 - loading**2) ** 0.5 * rng.standard_normal(ROWS)
    X = pd.DataFrame(loading * shared[:, None] + (1 - loading**2) ** 0.5 * rng.standard_normal((ROWS, nulls)))
    others = pd.DataFrame(rng.standard_normal((ROWS, OTHER_EFFECTS))).add_prefix("true ")
    column, share = pd.Series(strong), 0.4
    if kind == "category":
        codes = np.digitize(strong, [-0.67, 0, 0.67])
        column, strong, share = pd.Series(np.array(list("cadb"))[codes]), codes / codes.std(), 0.2
    y = 2 * strong + OTHER_SIZE * others.to_numpy().sum(1) + rng.standard_normal(ROWS)
    X = X.add_prefix("null ").join(others).assign(strong=column.mask(rng.random(ROWS) < share))
    return X, y, ["strong", *others]


def mostly_missing(share: float, size: float, seed: int) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """A column with an effect of `size`, and 16 that correlate with it. Three of those have effects too."""
    rng = np.random.default_rng([seed, 29])
    hidden, noise = rng.standard_normal(ROWS), rng.standard_normal((ROWS, 16))
    X = pd.DataFrame(CORRELATION * hidden[:, None] + (1 - CORRELATION**2) ** 0.5 * noise).add_prefix("x")
    y = size * hidden + BORDERLINE_SIZE * X.to_numpy()[:, :3].sum(1) + rng.standard_normal(ROWS)
    return X.assign(lab=np.where(rng.random(ROWS) < share, np.nan, hidden)), y, ["lab", *X.columns[:3]]


MOSTLY_MISSING = {
    f"{share:.0%} missing, effect {size:g}": partial(mostly_missing, share, size)
    for share, sizes in {0.4: (0.15, 0.5), 0.7: (0.15, 0.5), 0.9: (0.3, 2), 0.97: (1,)}.items()
    for size in sizes
}
GAPS = {
    f"a strong {kind}, {nulls} {'linked ' * are_linked}nulls": partial(with_gaps, kind, nulls, are_linked)
    for kind in ("number", "category")
    for nulls in (11, 30)
    for are_linked in (False, True)
}
