"""report.html: one file, with no script and nothing to fetch."""

import math
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup, escape

from cpf_torch._utils import text
from cpf_torch.report import answer, credible, figures, main_table, methods, performance, size_figures, sizes
from cpf_torch.report.calibration_figure import calibration_chart
from cpf_torch.report.inclusion_figure import inclusion_chart
from cpf_torch.report.loss_figure import loss_chart
from cpf_torch.report.study_design import design_facts
from cpf_torch.report.svg import forest_rule, forest_scale, forest_strip, svg
from cpf_torch.results.findings import Findings

TABLE_ROWS = 2000
OPEN_CURVES = 12


def _shown(value: Any) -> Any:
    return value if isinstance(value, Markup) else text.printable(value)


def _value(value: float | str) -> str:
    """A level, or a number with enough digits for a year."""
    if isinstance(value, str):
        return text.shorten(value, 24)
    return f"{value:.4g}" if 100 <= abs(value) < 1e4 else text.number(value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (files("cpf_torch.report") / name).read_text("utf-8")),
        autoescape=True,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = (text.number, text.p_value, text.decimals, text.counted, text.in_words)
    environment.filters.update({each.__name__: each for each in filters}, value=_value)
    environment.globals.update(answer=answer, figures=figures, sizes=sizes, size_figures=size_figures)
    environment.globals.update(main_table=main_table, credible=credible, performance=performance)
    drawings = (calibration_chart, inclusion_chart, svg, forest_strip, forest_scale, forest_rule)
    environment.globals.update({each.__name__: each for each in drawings})
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def page(findings: Findings, *, navigation: bool = True) -> str:
    ranked = answer.candidates(findings)
    found = [candidate for candidate in ranked if candidate.found]
    members = [name for candidate in found for name in candidate.members]
    members += [each.lead for each in findings.further_sets]
    curves = {curve.feature: curve for curve in findings.effects}
    banded = {curve.feature: curve for curve in findings.final_model.curves} if findings.final_model else {}
    measured = [candidate for candidate in ranked if math.isfinite(candidate.knockoff_correlation)]
    paragraph = methods.methods_paragraph(findings)
    return render(
        "page.html",
        findings=findings,
        navigation=navigation,
        noun=answer.unit(findings),
        ranked=ranked,
        found=found,
        has_p_values=any(math.isfinite(candidate.p_value) for candidate in ranked),
        by_knockoffs=answer.uses_knockoffs(findings),
        curves=[curves[name] for name in members if name in curves],
        without_curve=[name for name in members if name not in curves],
        forest=size_figures.forest_rows(findings),
        banded_curves=[banded[name] for name in [findings.settings.treatment, *members] if name in banded],
        shapes=sizes.shapes(findings),
        changing=answer.time_varying(findings),
        losses=loss_chart(findings),
        design=design_facts(findings),
        hardest=sorted(measured, key=lambda candidate: -candidate.knockoff_correlation)[:6],
        altered=[feature for feature in findings.features if feature.missing or feature.group is None],
        paragraph=paragraph,
        references=methods.references(paragraph),
        TABLE_ROWS=TABLE_ROWS,
        OPEN_CURVES=OPEN_CURVES,
    )


def framed(html: str) -> str:
    """A page in a frame of its own, so that it and a notebook leave each other's styles alone."""
    style = "width:100%;height:720px;border:1px solid #d5dae0;resize:vertical"
    return f'<iframe sandbox title="cpf_torch report" style="{style}" srcdoc="{escape(html)}"></iframe>'


def framed_page(findings: Findings) -> str:
    return framed(
        page(findings, navigation=False)
    )  # inside a frame, a link to a section would load the notebook
