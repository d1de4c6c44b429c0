"""The `model-based` agent. It estimates the MDP from samples, and solves that by policy iteration.

    aided.py             from exploring starts, with its own model. Its fixed point is that of LSPI
    bare.py              from its own exploration, into an `EmpiricalModel`
    offline.py           from a log, into an `EmpiricalModel`
    transition_rules.py  extends an `EmpiricalModel` to the states that it has not seen
    planning.py          solves the result

Its older name `lspi` still works.
"""
