"""The simulation engine: one driver that advances many runs side by side, with any method.

Start at `method.py`, the contract between the driver and a method. `driver.py` takes runs from stop
to stop, where `interventions.py` and `noise.py` act on them. `batch.py` feeds it from a queue, and
`runner.py` calls that from Python. `incremental/` is the stepper that `Gillespie` uses for many
strata.
"""
