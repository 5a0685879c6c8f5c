"""Every speed and memory goal, beside its peer or its limit. Run it on a quiet machine."""

import speed_knockoffs
import speed_networks
import speed_select
from replicates import arguments
from timing import print_table

PARTS = {
    "kernel": speed_networks.kernel,
    "training": speed_networks.training,
    "solvers": speed_knockoffs.solvers,
    "lasso": speed_knockoffs.lasso,
    "sequential": speed_knockoffs.sequential,
    "select": speed_select.whole,
    "tall": speed_select.tall,
    "wide": speed_select.wide,
    "budget": speed_select.budget,
}


def main() -> None:
    options = arguments(__doc__, PARTS, seeds=3)
    rows = (row for part in options.parts for row in PARTS[part](options.seeds))
    print_table(["Work", "Repeats", "cpf_torch", "Peer or limit", "Ratio", "Goal"], rows)


if __name__ == "__main__":
    main()
