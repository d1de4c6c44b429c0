"""The `model-based` agent. It estimates the MDP from samples, and solves that by policy iteration.

    aided.py     from exploring starts, with its own model. This is least-squares policy iteration
    bare.py      from its own exploration, into an `EmpiricalModel`
    offline.py   from a log, into an `EmpiricalModel`
    planning.py  solves an `EmpiricalModel`

Its older name `lspi` still works.
"""
