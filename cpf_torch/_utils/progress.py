"""Progress bars that stay silent for quick work."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: int | None = None, *, show: bool = True, unit: str = "step") -> tqdm:
    """A bar on standard error that appears after two seconds. Logs get a line every half minute."""
    interval = 0.2 if sys.stderr.isatty() else 30.0
    return tqdm(
        desc=label, total=total, unit=unit, disable=not show, delay=2, mininterval=interval, leave=False
    )
