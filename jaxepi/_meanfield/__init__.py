"""The deterministic model, and the approximations around it.

Start at `calls.py` for solutions over time, and at `thresholds.py` for R0 and equilibria.
`equations.py` has the differential equations of both. From the outside in, the solver is `paths.py`
(all the times), `advance.py` (one interval), `adaptive.py` (one step) and `steppers.py` (the
Runge-Kutta formulas). A step gets its length from `step_sizes.py`, and passes a switch by
`crossings.py`. `sliding.py` keeps the path on an empty source or at a threshold, for the models
whose `traits.py` allow that.
"""
