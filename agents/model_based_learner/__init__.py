"""The `model-based` agent. It estimates the MDP from samples, and solves that by policy iteration.

    aided.py     from exploring starts, with its own model. Its fixed point is that of tabular LSPI
    bare.py      from its own exploration, into an `EmpiricalModel`
    offline.py   from a log, into an `EmpiricalModel`
    planning.py  solves an `EmpiricalModel`

Its older name `lspi` still works.
"""
