"""The kernels that each call would run on a GPU, with the shapes of their arguments."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxepi as je
from gpu_compilation.compiler import Kernel
from gpu_compilation.workloads import Workload
from jaxepi._ensemble import histogram, reduction
from jaxepi._ensemble.chunks import Chunk
from jaxepi._ensemble.preparation import make_study
from jaxepi._exact.states import moves
from jaxepi._exact.transient import pulses, time_varying
from jaxepi._exact.uniformisation import eager
from jaxepi._exact.uniformisation.horner import Step, by_move
from jaxepi._model.inputs import bind_params
from jaxepi._model.variation import Grid
from jaxepi._simulation import batch
from jaxepi._simulation.driver import RunArgs

STUDIES = ("simulate", "summarize", "outbreaks")


class PlannedBatch(NamedTuple):
    recorder: Any
    inputs: batch.Batch
    progress: Any
    kernels: list[Kernel]
    """The first makes the runs, and the others their result."""


def size_of(arrays: Any) -> int:
    leaves = jax.tree.leaves(jax.eval_shape(lambda each: each, arrays))
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def planned_batch(call: str, workload: Workload, runs: int) -> PlannedBatch:
    """A batch of a study of so many runs. Its whole result need not fit in this machine."""
    _, model, params, initial, times, method = workload
    times = np.asarray(times[-1:] if call == "outbreaks" else times, float)
    study: Any = make_study(call, Grid(model, params, initial), times, 0, 1, method, 0, None, None)
    study = dataclasses.replace(study, layout=dataclasses.replace(study.layout, runs=runs))
    recorder, shape = study.recorder(), study.batch_shape(1)
    inputs, _ = study._batch(Chunk(range(1), range(shape.runs)), shape)
    progress = jax.eval_shape(lambda each: batch.idle(recorder, each, shape.width), inputs)
    work = Kernel(functools.partial(batch.work, recorder), (inputs, progress, np.int32(1)), (1,))
    if call != "summarize":
        arguments = progress.records, inputs.params, inputs.state, inputs.times, inputs.t0
        return PlannedBatch(recorder, inputs, progress, [work, Kernel(recorder.read, arguments)])
    finished = np.ones((1, shape.runs), bool)
    reduce = Kernel(
        functools.partial(reduction._reduce, recorder), (inputs, progress.records, finished)
    )
    bins = jax.eval_shape(reduce.function, *reduce.arguments)[1]
    # The runs of one row seldom fill more bins than this.
    filled = 1 << (bins.shape[0] * min(bins.shape[1] // 2, 1024)).bit_length()
    compress = Kernel(functools.partial(histogram._first_of_each, size=filled), (bins,))
    kernels = [work, reduce, Kernel(histogram._sort, (bins,)), compress]
    return PlannedBatch(recorder, inputs, progress, kernels)


def one_block(planned: PlannedBatch) -> Kernel:
    """With the driver's turn after it, which applies any interventions."""
    driver, lanes = planned.recorder.driver, planned.progress.pool.lanes

    def block(inputs: batch.Batch, lanes: Any, goal: Any) -> Any:
        args = RunArgs(inputs.params, inputs.t0, inputs.max_events)
        return driver.turn(args, lanes, goal, goal > 0)

    return Kernel(block, (planned.inputs, lanes, lanes.t), (1,))


def kolmogorov_kernels(workload: Workload, states: int, is_forced: bool) -> list[Kernel]:
    """Those that find the states and their rates, and then the one that advances them."""
    _, model, params, *_ = workload

    def forced(x: Any, p: Any, t: Any) -> Any:
        return jax.tree.map(lambda rate: rate * (2 + jnp.sin(t)), model.rates(x, p, t))

    def steady(x: Any, p: Any, t: Any) -> Any:
        return model.rates(x, p, jnp.zeros(()))

    system, params = bind_params(model.replace(rates=forced if is_forced else steady), params)
    all_moves = moves.moves_of(system.structure)
    count, rows = len(all_moves.changes), np.zeros((2048, system.structure.slots), int)
    rates = functools.partial(moves.move_rates, system, all_moves)
    kernels = [Kernel(rates, (params, rows, np.zeros(len(rows))))]
    shaped = jax.ShapeDtypeStruct
    if is_forced:
        cells = np.zeros(pulses._BATCH)
        bounds = functools.partial(pulses._excess, system)
        series = functools.partial(time_varying.series, group=eager.GPU_GROUP)
        powers = shaped((count, time_varying._DEGREE + 1, states), float)
        arguments = powers, shaped((count, states), "u4"), shaped((states,), float), 9.0, 1e-12
        return [
            *kernels,
            Kernel(bounds, (params, rows[: pulses.STATES], cells, cells)),
            Kernel(series, arguments),
        ]
    vector = shaped((states, 1), float)
    tables = [vector] * count, [shaped((states,), "u4")] * count
    step = Step(vector, *(jax.eval_shape(by_move, rows) for rows in tables))
    product = functools.partial(eager.horner, chunk=states, group=eager.GPU_GROUP)
    return [*kernels, Kernel(product, (step, vector, np.int64(states), np.float64(9), np.int64(9)))]


def filter_with_gradient(workload: Workload, particles: int) -> Kernel:
    """By the model's first parameter, with a report of the infectious at each of ten times."""
    _, model, params, initial, times, method = workload

    def observe(x: Any, p: Any, t: Any) -> dict[str, Any]:
        return {"seen": je.observations.Poisson(x.I.sum() + 1)}

    data, name = {"time": times[1:11], "seen": np.ones(10)}, next(iter(params))
    loglik = je.likelihood.Particle(
        model, initial, data, observe, method=method, particles=particles
    )
    function = jax.value_and_grad(lambda value, key: loglik(params | {name: value}, key))
    return Kernel(function, (np.float64(params[name]), jax.random.key(0)))
