"""Progress bars that stay silent for quick work."""

import sys
from collections.abc import Iterable

from tqdm import tqdm


def progress_bar(
    label: str,
    total: int | None = None,
    *,
    over: Iterable | None = None,
    show: bool = True,
    unit: str = "step",
) -> tqdm:
    """A bar on standard error, to update or to loop `over`. It waits two seconds. Logs get a line each half minute."""
    interval = 0.2 if sys.stderr.isatty() else 30.0
    return tqdm(over, label, total, unit=unit, disable=not show, delay=2, mininterval=interval, leave=False)
