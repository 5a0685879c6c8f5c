"""A strong column with gaps at random, among nulls that correlate 0.2 with it and so tell about its missing values."""

from functools import partial

import numpy as np
import pandas as pd

ROWS, CORRELATION = 3000, 0.2
OTHER_EFFECTS, OTHER_SIZE = 6, 0.15  # independent columns, so that the filter has enough to select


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


GAPS = {
    f"a strong {kind}, {nulls} {'linked ' * are_linked}nulls": partial(with_gaps, kind, nulls, are_linked)
    for kind in ("number", "category")
    for nulls in (11, 30)
    for are_linked in (False, True)
}
