"""Allen and Burgin (2000), Comparison of deterministic and stochastic SIS and SIR models in
discrete time. Their alpha is our beta, and their birth rate beta is our mu.
"""

import warnings
from typing import Any

import numpy as np

import jaxepi as je
from reproduction import allen_burgin_durations
from reproduction.allen_burgin_durations import DT, Case, constant, growing
from reproduction.report import Report

_TABLE_1 = {
    25: [
        ("16.09", "16.085558", "16.67"),
        ("11.27", "11.272185", "12.5"),
        ("7.26", "7.258212", "8.33"),
    ],
    50: [
        ("32.80", "32.799224", "33.33"),
        ("23.83", "23.831198", "25"),
        ("14.48", "14.477553", "16.67"),
    ],
}
_TIMES = np.linspace(0, 10, 101)
_LABELS: dict[str, Any] = {"xlabel": "time", "ylabel": "infectives"}


def reproduce(report: Report) -> None:
    _difference_equations(report)
    _quasi_stationary_sis(report)
    _sis(report)
    _sir(report)
    _growing_sis(report)
    allen_burgin_durations.reproduce(report)


def _difference_equations(report: Report) -> None:
    report.section("equations 4 and 12 and Theorems 1 to 3, the difference equations")
    largest = je.theory.sis_largest_step(100, beta=1.6, removal=0.8)
    report.value("the largest dt for Figure 6", largest, reference=1 / 90)
    for kind, printed in [("SIS", "50"), ("SIR", "25")]:
        level = je.equilibrium(*constant(kind, 100), dt=DT)
        report.value(f"{kind}: endemic I", level["I"].sel(stat="mean"), printed=printed)
        report.claim(f"{kind}: it is stable", level["stable"])
    model, params, initial, _ = je.models.example("allen-burgin-sis-poisson")
    infected = je.equilibrium(model, params | {"dt": 0.5}, initial, dt=0.5)["I"].sel(stat="mean")
    implicit = float((100 - 1.4 * infected) / (100 - infected))
    label = "SIS with force (3), dt = 0.5: the implicit equilibrium"
    report.value(label, np.exp(-0.8 * infected / 100), reference=implicit)
    for name in ["growing", "quadratic"]:
        end = je.ode(*je.models.example(f"allen-burgin-{name}")[:3], [200], dt=0.002)
        report.value(f"{name} SIS: the limit of I, K(1 - 1/R0)", end["I"].item(), reference=50.0)

    mu, removal = 0.5, 0.9
    bound = (4 - mu * removal) * removal / (mu * (2 - removal))
    title = "The SIR difference equations on either side of inequality 12"
    with report.figure("cycles", title, 2, xlabel="step", ylabel="infectives") as axes:
        for ax, share in zip(axes, [0.99, 1.01], strict=True):
            beta = share * bound
            params = {"beta": beta, "gamma": removal - mu, "mu": mu, "N": 100}
            s, i = 100 * removal / beta, 100 * mu * (1 / removal - 1 / beta) + 0.5
            case = (je.models.sir(births=True), params, {"S": s, "I": i, "R": 100 - s - i})
            with warnings.catch_warnings():
                # The deviations mean little so near the bound, and only the stability is read.
                warnings.filterwarnings("ignore", "The normal approximation", RuntimeWarning)
                stable = bool(je.equilibrium(*case, dt=1.0)["stable"])
            path = je.ode(*case, np.arange(2000), dt=1.0)["I"].values
            cycles = abs(path[-1] - path[-2]) > 0.1 and abs(path[-1] - path[-3]) < 1e-6
            outcome = "stable" if share < 1 else "unstable, with a 2-cycle"
            holds = stable == (share < 1) and cycles == (share > 1)
            report.claim(f"SIR at {share} times the bound (12): {outcome}", holds)
            ax.plot(path[:120], ".", ms=3)
            ax.set_title(f"alpha = {share} times the bound")


def _quasi_stationary_sis(report: Report) -> None:
    report.section("Table 1 and Figures 1 and 2, the quasi-stationary distribution of SIS")
    laws = {}
    for size, row in _TABLE_1.items():
        for r0, (printed, reference, endemic) in zip([3, 2, 1.5], row, strict=True):
            case, label = constant("SIS", size, r0=r0), f"N = {size}, R0 = {r0}"
            law = je.quasi_stationary(*case, dt=DT)
            mean = law["I"].sel(stat="mean")
            report.value(f"{label}: mean", mean, printed=printed, reference=reference)
            level = je.equilibrium(*case, dt=DT)["I"].sel(stat="mean")
            report.value(f"{label}: equilibrium", level, printed=endemic)
            laws[size, r0] = law["I_pmf"].sel(I_count=slice(1, None))
    for number, approximation in [(1, "reflecting"), (2, "permanent")]:
        title = (
            f"Figure {number}: the distribution at N = 50, and approximation {number + 5} (dashed)"
        )
        with report.figure(f"figure-{number}", title, xlabel="I", ylabel="probability") as ax:
            for colour, r0 in enumerate([1.5, 2, 3]):
                rough = je.theory.sis_quasi_stationary(
                    50, beta=r0, removal=1, approximation=approximation
                )
                ax.plot(laws[50, r0].I_count, laws[50, r0], f"C{colour}", label=f"R0 = {r0}")
                ax.plot(rough.I_count, rough, f"C{colour}--")


def _law_and_means(
    report: Report, number: int, case: Case, about: str, *, alive: bool = True
) -> Any:
    """Draw figures `number` and the next, and return the law at the last time."""
    exact = je.kolmogorov(*case, _TIMES, dt=DT)
    with report.figure(f"figure-{number}", f"Figure {number}: {about}") as ax:
        je.plot.marginal(exact, ax=ax)
    with report.figure(f"figure-{number + 1}", f"Figure {number + 1}: {about}", **_LABELS) as ax:
        shown = exact if alive else exact.sel(stat=["mean"])
        je.plot.means(shown, je.ode(*case, _TIMES, dt=DT), ax=ax)
    return exact.isel(time=-1)


def _check_end(report: Report, about: str, end: Any, references: str, printed: str) -> None:
    computed = {"P(extinct)": end["extinct"]}
    computed |= {f"I, {stat}": end["I"].sel(stat=stat) for stat in ["mean", "mean_alive"]}
    for name, reference, text in zip(computed, references.split(), printed.split(), strict=True):
        shown = None if text == "-" else text
        report.value(f"{about}: {name}", computed[name], printed=shown, reference=reference)


def _sis(report: Report) -> None:
    report.section("Figures 3 to 10, SIS over time")
    case, steps = constant("SIS", 100), np.arange(1001) * DT
    paths = je.simulate(*case, steps, runs=3, method=je.DiscreteTime(DT), seed=report.seed)
    with report.figure("figure-3", "Figure 3: three paths of SIS, R0 = 2", **_LABELS) as ax:
        ax.plot(steps, paths["I"].T, lw=1)
        ax.plot(steps, je.ode(*case, steps, dt=DT)["I"], "k", label="deterministic")

    model, _, initial = case
    below = (model, {"beta": 0.9, "gamma": 0.5, "mu": 0.5, "N": 100}, initial)
    end = _law_and_means(report, 4, below, "SIS, R0 = 0.9", alive=False)
    report.claim("R0 = 0.9: P(extinct) is over 0.9 by t = 10", end["extinct"] > 0.9)
    end = _law_and_means(report, 6, case, "SIS, R0 = 2")
    _check_end(report, "I(0) = 1, t = 10", end, "0.510518 22.926426 46.838125", "0.51 - 46.8")
    end = _law_and_means(report, 8, constant("SIS", 100, 5), "SIS, R0 = 2, I(0) = 5")
    _check_end(report, "I(0) = 5, t = 10", end, "0.038572 46.351131 48.210730", "0.039 - -")
    walk = je.theory.random_walk_extinction(5, beta=1.6, removal=0.8)
    report.value("I(0) = 5: the random walk", walk, printed="0.03125")

    law = je.kolmogorov(*case, [5, 5 + DT], dt=DT)["I_pmf"]
    counts = law.I_count
    before, after = (law * counts).sum("I_count").values
    xi = (law.isel(time=0) * counts * (100 - counts) / 100).sum() / before
    change = float(0.8 * DT * (2 * xi - 1) * before)
    report.value("equation 8, the mean's step at t = 5 from xi", after - before, reference=change)

    small = je.kolmogorov(*constant("SIS", 15), 10 * _TIMES, dt=DT)
    report.near("N = 15: P(extinct) at t = 100, printed as about 1", small["extinct"][-1], 1, 0.05)
    with report.figure("figure-10", "Figure 10: SIS, R0 = 2, N = 15") as ax:
        je.plot.marginal(small, ax=ax)


def _sir(report: Report) -> None:
    report.section("Figures 12 and 13, SIR over time")
    end = _law_and_means(report, 12, constant("SIR", 100), "SIR, R0 = 2")
    _check_end(report, "t = 10", end, "0.515239 12.193723 25.154103", "0.5 - -")


def _growing_sis(report: Report) -> None:
    report.section("Figures 15 to 19, SIS in a growing population")
    case, times = je.models.example("allen-burgin-growing")[:3], 2 * _TIMES
    exact, ode = je.kolmogorov(*case, times, dt=0.002), je.ode(*case, times, dt=0.002)
    end = exact.isel(time=-1).sel(stat="mean")
    report.value("t = 20: P(extinct)", end["extinct"], reference="0.405568")
    report.value("t = 20: mean I", end["I"], reference="27.436146")
    report.value("t = 20: mean N", end["N"], reference="94.245745")
    growth = 0.25 * (100 - 20) / (100 + 0.25 * 0.002 * 20)
    walk = je.theory.random_walk_extinction(beta=1.5, removal=0.75, growth=growth)
    report.value("the random walk", walk, printed="0.367")
    with report.figure("figure-17", "Figure 17: growing SIS", xlabel="time", ylabel="people") as ax:
        je.plot.means(exact, ode, ax=ax)
        ax.plot(times, ode["N"], "0.6", label="deterministic N")
        ax.plot(times, exact["N"].sel(stat="mean"), "C2-.", label="mean N")

    small = je.kolmogorov(*growing(15, 5), 10 * _TIMES, dt=0.002)
    vanished = small["N_pmf"].sel(N_count=0)
    report.claim("K = 15: P(N = 0) keeps rising", (vanished.diff("time") > 0).all())
    for number, law, name, capacity in [
        (15, exact, "I", 100),
        (16, exact, "N", 100),
        (18, small, "I", 15),
        (19, small, "N", 15),
    ]:
        title = f"Figure {number}: growing SIS, K = {capacity}"
        with report.figure(f"figure-{number}", title) as ax:
            je.plot.marginal(law, name, ax=ax)
