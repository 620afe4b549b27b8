"""Exact answers from small Markov chains."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def long_run(start, moves):
    """The share of time in each state. `moves(state)` gives pairs of a rate and the next state."""
    number, entries = {start: 0}, []
    states = [start]
    for source, state in enumerate(states):
        for rate, target in moves(*state):
            if rate:
                if target not in number:
                    number[target] = len(states)
                    states.append(target)
                entries += [(rate, number[target], source), (-rate, source, source)]
    rates, rows, columns = zip(*entries, strict=True)
    balance = sparse.lil_array(sparse.coo_array((rates, (rows, columns))).tocsr())
    balance[0, :] = 1
    shares = spsolve(balance.tocsc(), np.eye(1, len(states))[0])
    return lambda value: sum(p * value(*state) for p, state in zip(shares, states, strict=True))
