"""Value labels that several codes share."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from cpf_torch.cells import MISSING, label_key, tidy


def kept_apart(labels: Mapping[Any, str]) -> dict[Any, str]:
    """The label of each code, followed by the code where the label is shared: Other (3) and Other (7)."""
    uses = Counter(map(label_key, labels.values()))
    shared = {key for key, count in uses.items() if count > 1} - MISSING
    return {
        code: f"{label} ({tidy(code)})" if label_key(label) in shared else label
        for code, label in labels.items()
    }


def sharing(label: object, labels: Mapping[str, str]) -> list[str]:
    """What `kept_apart` made of this label, if several codes have it."""
    return [own for code, own in labels.items() if label_key(own) == label_key(f"{label} ({code})")]
