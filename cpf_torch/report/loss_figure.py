"""A network's loss after each epoch."""

import numpy as np

from cpf_torch.report.chart import Axis, Chart, Rule, Series
from cpf_torch.report.figures import BLUE, GREY, RED
from cpf_torch.results.findings import Findings

COLOURS = {"training": GREY, "validation": BLUE}
LOG_RANGE = 20  # losses that span a larger ratio get a logarithmic axis


def loss_chart(findings: Findings) -> Chart | None:
    """None if no network was trained."""
    curves = {
        name: np.array(findings.fit.losses[name], dtype=float)
        for name in COLOURS
        if findings.fit.losses.get(name)
    }
    if not curves:
        return None
    every, epochs = np.concatenate([*curves.values()]), max(map(len, curves.values()))
    is_wide = 0 < LOG_RANGE * every.min() < every.max()
    y = Axis.of_ratios("loss", np.log(every)) if is_wide else Axis.around("loss", every)
    series = [
        Series(
            "line" if epochs > 1 else "points",
            range(1, len(losses) + 1),
            losses,
            COLOURS[name],
            f"{name} rows",
        )
        for name, losses in curves.items()
    ]
    best = findings.fit.best_epoch
    rules = [Rule("x", best, RED, f"epoch {best}, whose weights were kept")] if best else []
    return Chart("Loss after each epoch", Axis.around("epoch", [0, epochs]), y, series, rules)
