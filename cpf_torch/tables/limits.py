"""How large a table may be."""

import contextlib
import math
import os
from pathlib import Path

from cpf_torch._utils.checks import MAX_WIDTH
from cpf_torch._utils.spelling import option_and_flag
from cpf_torch.errors import InputError

MAX_FEATURES = MAX_WIDTH  # its name in 0.2.0
MAX_COLUMNS = 500_000  # in a file
MAX_LEVELS = 50  # of one categorical column


def memory_bytes() -> float:
    """The memory of this machine or container. Infinite where the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work that needs more bytes than there are."""
    if needed > (available := memory_bytes()):
        raise InputError(
            f"{what} needs at least {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


def check_columns(count: int) -> None:
    """Refuse a file with too many columns."""
    if count > MAX_COLUMNS:
        raise InputError(f"it has {count:,} columns, and the limit is {MAX_COLUMNS:,}. Keep fewer.")


def too_wide(found: str) -> InputError:
    """The error for more features than knockoffs can be drawn for."""
    return InputError(
        f"{found}, and the limit is {MAX_WIDTH:,}. Keep the most variable with {option_and_flag('top_variance', 'K')}."
    )
