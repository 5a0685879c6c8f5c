"""Which proposals are accepted: sequential conditional exchangeable pairs, for all rows at once.

Given each column's unordered pair {value, proposal}, what is left of a row is a switch for each column: which of
the two is the real one. The switches are a Markov field on the density's graph, and were all seen at 0. Each in turn
takes a Metropolis step to 1, whose target is its law given the other switches and the decisions so far. So each
decision's probability is needed at other settings of the later switches too, and is passed on as a table, as in
variable elimination. The work is many small steps, done in NumPy.
"""

from collections import defaultdict

import numpy as np

from cpf_torch.knockoffs.metropolis.plan import Plan

# The paper's gamma. If a proposal could be certain to pass, one rejection would pin its neighbours down for good.
MOST_ACCEPTANCE = 0.999

Potential = tuple[list[int], np.ndarray]  # some switches, and a log probability of shape (2, ..., 2, rows)


def decide(plan: Plan, interactions: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """(steps, rows): whether each column of the plan takes its proposal. `uniform` has that shape.

    `interactions` (cliques, rows) holds what each clique adds to the log probability when all its switches are 1.
    """
    rows, accepted = uniform.shape[1], np.empty(uniform.shape, dtype=bool)
    cliques_of, inbox = defaultdict(list), defaultdict[int, list[Potential]](list)
    for clique, interaction in zip(plan.cliques, interactions, strict=True):
        cliques_of[clique[0]].append((clique, interaction))
    for step, (column, frontier) in enumerate(zip(plan.order, plan.frontiers, strict=True)):
        switches = [column, *frontier]
        # Earlier switches stay at 0, so their cliques add nothing.
        log_target = np.zeros((2,) * len(switches) + (rows,))
        for clique, interaction in cliques_of[column]:
            log_target[tuple(1 if j in clique else slice(None) for j in switches)] += interaction
        for scope, table in inbox.pop(column, []):
            log_target += table.reshape(*(2 if j in scope else 1 for j in switches), rows)
        acceptance = MOST_ACCEPTANCE * np.exp((log_target[1] - log_target[0]).clip(-600, 0))
        accepted[step] = uniform[step] < acceptance[(0,) * len(frontier)]
        if frontier:
            this_decision = np.log(np.where(accepted[step], acceptance, 1 - acceptance))
            inbox[frontier[0]].append((frontier, log_target[0] + this_decision))
    return accepted
