"""Putting a failed solution into words."""

from jaxepi._base.status import Status
from jaxepi._meanfield.equations import Equations
from jaxepi._meanfield.solver_state import Control, SolverState, rate_time
from jaxepi._meanfield.step_equations import unknowns_read
from jaxepi._meanfield.step_sizes import MAX_IMPLICIT
from jaxepi._model import effects, passes
from jaxepi._model.counts import MAX_COUNT
from jaxepi._model.dates import date_suffix
from jaxepi._model.diagnosis import describe_bad_rate, describe_state
from jaxepi._model.inputs import Params
from jaxepi._model.noise import describe_bad_sd


def describe_failure(
    equations: Equations, params: Params, solver_state: SolverState, control: Control
) -> str:
    system, mean = equations.system, solver_state.moments.mean
    state = describe_state(system, equations.state(equations.without_negatives(mean)))
    t = float(solver_state.t)
    where = f"At t = {t:.10g}{date_suffix(system.model, t)}, with {state},"
    match Status(int(solver_state.status)):
        case Status.BAD_RATE if fault := describe_bad_sd(system.model, params):
            return f"{where} {fault}. It must be finite and not negative."
        case Status.BAD_RATE:
            t = float(rate_time(equations, solver_state, solver_state.t))
            fault = describe_bad_rate(
                system, equations.state(equations.lifted(mean)), params, t, True
            )
            return f"{where} {fault}. Rates must be finite and not negative."
        case Status.BAD_INTERVENTION if solver_state.culprit >= 0:
            if full := passes.describe_full_queue(system.model, solver_state.backlog):
                return f"{where} {full[0]}. {full[1]}"
            culprit = effects.label(system.model, int(solver_state.culprit))
            return f"{where} {culprit} made an impossible change. {effects.RULES_OF_CHANGE}"
        case Status.BAD_INTERVENTION:
            return f"{where} the When interventions keep setting each other off."
        case Status.STEP_TOO_LARGE:
            stepped = mean + control.dt * equations.drift(mean, params, solver_state.t)
            blocks = zip(system.model.compartments, equations.state(stepped), strict=False)
            name, _ = min(blocks, key=lambda pair: float(pair[1].min()))
            return (
                f"{where} a step of dt = {float(control.dt):g} takes more than {name} holds. "
                "Use a smaller dt."
            )
        case Status.OVERFLOW:
            return f"{where} a compartment has grown past {MAX_COUNT:.0e}."
        case Status.EVENT_LIMIT:
            too_large = len(unknowns_read(equations)) > MAX_IMPLICIT
            return (
                f"{where} the solver has used its {float(control.max_steps):,.0f} steps. If a "
                "rate or a When switches back and forth at a threshold, smooth it or give it two "
                "thresholds. Otherwise raise max_steps."
            ) + too_large * f" With over {MAX_IMPLICIT} equations, there is no stiff method."
    return f"{where} the solution stopped being finite. Check that the rates have finite slopes."
