"""The calibration plot: what was observed against what was predicted."""

from dataclasses import replace

import numpy as np

from cpf_torch._utils.text import shorten
from cpf_torch.report.chart import Axis, Chart, Series
from cpf_torch.report.figures import BLUE, GREY
from cpf_torch.results.performance import CalibrationCurve


def calibration_chart(curve: CalibrationCurve) -> Chart:
    axis = Axis.around(
        "predicted", np.concatenate([curve.predicted, curve.observed, curve.lower, curve.upper])
    )
    if curve.is_probability:
        axis = replace(axis, start=0.0, end=min(axis.end, 1.0))
    ends, tips = [axis.start, axis.end], [f"{count:,} rows" for count in curve.rows]
    series = [Series("line", ends, ends, GREY, "ideal")]
    series += [
        Series("line", [x, x], limits, BLUE)
        for x, *limits in zip(curve.predicted, curve.lower, curve.upper, strict=True)
    ]
    series.append(Series("points", curve.predicted, curve.observed, BLUE, "group, with 95% interval", tips))
    return Chart(
        shorten(curve.label[0].upper() + curve.label[1:], 50), axis, replace(axis, label="observed"), series
    )
