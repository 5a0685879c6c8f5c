"""Figures from saved results: `python -m cpf_torch.study.figures {1,2,KEY} SOURCE OUT`."""

import argparse
import io
from pathlib import Path

from cpf_torch._utils.files import write_atomically
from cpf_torch.cli.process import as_command
from cpf_torch.errors import require


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m cpf_torch.study.figures", description="Draw a figure.")
    parser.add_argument(
        "figure", help="the paper's figure 1 or 2; or a key, to draw power and FDR against it"
    )
    parser.add_argument(
        "source",
        type=Path,
        help="1: a result's folder; 2: a study's, or its replicates.csv; a key: a study's, or its long.csv",
    )
    parser.add_argument("out", help="the path to write, less its endings .png and .pdf")
    options = parser.parse_args(arguments)
    with as_command():
        require("matplotlib", "plots")
        from cpf_torch.result import load
        from cpf_torch.study.drawing import box_figures, slopes_figure
        from cpf_torch.study.sweep_figure import sweep_figure

        source = options.source
        if options.figure == "1":
            figures = {"": slopes_figure(load(source))}
        elif options.figure == "2":
            figures = box_figures(source)
        else:
            figures = {"": sweep_figure(source, options.figure)}
        for suffix, figure in figures.items():
            for ending in ("png", "pdf"):
                figure.savefig(image := io.BytesIO(), format=ending, dpi=110)
                write_atomically(path := f"{options.out}{suffix}.{ending}", image.getvalue())
                print(path)


if __name__ == "__main__":
    main()
