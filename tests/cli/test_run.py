import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi as je
from jaxepi._cli import files, run, values
from jaxepi._cli.options import parse
from jaxepi._cli.settings import apply_settings
from jaxepi._model.inputs import initial_totals
from jaxepi._model.variation import Grid

# With no infection, each of 100 infected is still so at time 1 with probability 1/e.
DECAY = "run sir beta=0 N=100 I=100 --times 0,1"
MEAN, SD = 100 / math.e, math.sqrt(100 / math.e * (1 - 1 / math.e))
OWN_MODEL = """
import jaxepi as je

model = je.Model({"decay": "X ->"}, lambda x, p, t: [p.rate * x.X])
"""


def test_a_summary_with_its_errors_a_file_and_a_plot(jaxepi):
    ended = jaxepi(f"{DECAY} --runs 2e3 --output out.nc --plot out.png")
    mean, _, error, *_ = ended.row("I")
    assert abs(float(mean) - MEAN) < 6.2 * SD / math.sqrt(2000)
    assert float(error) == pytest.approx(SD / math.sqrt(2000), rel=0.15)
    saved = xr.load_dataset("out.nc")
    assert saved["I"].sel(time=1, stat="mean") == pytest.approx(float(mean), abs=0.006)
    assert ended.row("seed") == [str(saved.attrs["seed"])]
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir()) == ["out.nc", "out.png"]

    again = jaxepi(f"{DECAY} --runs 2000 --seed {saved.attrs['seed']} --checkpoint work")
    assert again.row("I") == ended.row("I")
    resumed = jaxepi(f"{DECAY} --runs 2000 --checkpoint work")
    assert resumed.row("seed") == ended.row("seed")
    assert "gamma" in jaxepi(f"{DECAY} gamma=2 --runs 2000 --checkpoint work", 2).err


@pytest.mark.slow
def test_a_dask_scheduler_gives_the_same_numbers(jaxepi):
    distributed = pytest.importorskip("distributed")
    line = f"{DECAY} --runs 2000 --seed 5 --output out.nc"
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=os.getcwd(),
    ) as cluster:
        remote = jaxepi(f"{line} --executor {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    assert remote.row("I") == jaxepi(line).row("I")


def test_the_exact_law_as_csv(jaxepi):
    ended = jaxepi(f"{DECAY} --call kolmogorov --output law.csv")
    assert [float(word) for word in ended.row("I")[:2]] == pytest.approx([MEAN, SD], rel=1e-4)
    assert "without S_pmf, I_pmf, R_pmf" in ended.out
    table = pd.read_csv("law.csv", index_col=["time", "stat"])
    assert table.loc[(1.0, "mean"), "I"] == pytest.approx(MEAN)


@pytest.mark.slow
def test_linear_noise_keeps_what_is_asked_and_a_setting_may_follow_keep(jaxepi):
    line = "run sir beta=0 --call linear-noise --times 0,1 --keep I N=100 I=100"
    ended = jaxepi(f"{line} --output law.csv --plot law.png")
    assert [float(word) for word in ended.row("I")[:2]] == pytest.approx([MEAN, SD], rel=1e-4)
    assert "without covariance" in ended.out
    table = pd.read_csv("law.csv", index_col=["time", "stat"])
    assert table.columns.tolist() == ["I"] and table.index.is_unique
    assert Path("law.png").read_bytes().startswith(b"\x89PNG")


def test_names_and_marks_do_not_swallow_settings():
    line = "fit sir f.csv --profile beta gamma N=9 --missing n=0 <=5 I=2"
    options = parse(line.split())
    assert options.settings == ["N=9", "I=2"]
    assert (options.profile, options.missing) == (["beta", "gamma"], ["n=0", "<=5"])


def test_a_swept_final_size(jaxepi):
    """One susceptible is infected with probability beta / (beta + gamma)."""
    ended = jaxepi("run kendall S=1 gamma=1 --call final-size --sweep beta=1,3 --plot s.svg")
    assert (ended.row("1"), ended.row("3")) == (["1.5"], ["1.75"])
    assert "<svg" in Path("s.svg").read_text()


@pytest.mark.slow
def test_outbreaks_that_reach_the_horizon(jaxepi):
    ended = jaxepi("run sir beta=0 --call outbreaks --until 1 --runs 2000 --output runs.csv")
    table = pd.read_csv("runs.csv")
    assert abs(float(ended.row("extinct")[0]) - (1 - 1 / math.e)) < 6.2 * 0.483 / math.sqrt(2000)
    finished = table["duration"][table["extinct"]]
    assert float(ended.row("duration")[0]) == pytest.approx(finished.mean(), abs=1e-3)


def test_a_model_from_a_file(jaxepi):
    Path("own.py").write_text(OWN_MODEL)
    ended = jaxepi("run own.py:model rate=0.5 --call ode --dt 1 --until 3 X=80 --output o.nc")
    assert ended.row("X") == ["10"]
    assert json.loads(xr.load_dataset("o.nc").attrs["params"]) == {"rate": 0.5}
    for line, message in [
        ("own.py:modle", "Did you mean 'model'"),
        ("own.py:je", "not a module"),
        ("own.py:model rate=1 rat=2 X=1 --until 1", "Did you mean 'rate'"),
        ("own.py:model rate=1 X=1", "--until 100"),
        ("own.py:model rate=1 --until 1", "X=1"),
    ]:
        assert message in jaxepi(f"run {line}", 2).err
    Path("own.py").write_text(OWN_MODEL + "1 / 0\n")
    assert "own.py, line 5: ZeroDivisionError" in jaxepi("run own.py:model", 2).err


def test_a_failed_run_is_one_line_and_writes_nothing(jaxepi):
    ended = jaxepi(f"{DECAY} gamma=-1 --runs 2000 --output out.nc", 1)
    assert "'recovery'" in ended.err and ".partial" not in ended.err
    assert not os.listdir()


@pytest.mark.parametrize(
    ("name", "settings", "size", "counts"),
    [
        ("sir", "N=50", 50, {"S": 49, "I": 1, "R": 0}),
        ("sir", "I=10 R=90", 1000, {"S": 900, "I": 10, "R": 90}),
        ("sir", "S=5000 initial_I=2", 5002, {"S": 5000, "I": 2, "R": 0}),
        ("sir", "S=500 N=2000", 2000, {"S": 500, "I": 1, "R": 0}),
        ("kendall", "I=3", None, {"S": 20, "I": 3, "R": 0}),
        ("jacquez-oneill-si", "I=3", 100, {"S": 100, "I": 3}),
        ("age-seir", "I=5,0,0", [400, 1000, 400], {"S": [395, 1000, 400], "I": [5, 0, 0]}),
    ],
)
def test_defaults_fill_the_rest(name, settings, size, counts):
    given = values.pairs(settings.split(), values.number_or_list, "")
    model, params, initial = apply_settings(je.models.example(name), given, True, False)
    found = initial_totals(model, initial, params)
    assert {name: found[name].tolist() for name in counts} == counts
    np.testing.assert_array_equal(params.get("N"), size)


@pytest.mark.parametrize(("swept", "last"), [("I", (1000, 980, 20)), ("S", (21, 20, 1))])
def test_defaults_follow_a_swept_count(swept, last):
    inputs = apply_settings(je.models.example("sir"), {swept: je.Sweep([10, 20])}, True, False)
    grid = Grid(*inputs)
    params, initial = grid.at(1)
    counts = initial_totals(inputs.model, initial, params)
    assert grid.dims == (f"initial_{swept}",)
    assert (params["N"], counts["S"], counts["I"]) == last


def test_save_times_fall_on_the_steps():
    options = parse(["run", "sir", "--until", "70", "--method", "discrete_time", "--dt", "1/7"])
    keywords = run._keywords(options, np.linspace(0, 20, 101))
    np.testing.assert_allclose(7 * keywords["times"], np.arange(0, 491, 5))
    assert repr(keywords["method"]) == repr(je.DiscreteTime(1 / 7))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "MODEL"),
        ("seri", "Did you mean 'seir'"),
        ("absent.py:model", "no file absent.py"),
        ("sir bta=3", "Did you mean 'beta'"),
        ("sir beta", "name=value"),
        ("sir beta=2 beta=3", "twice"),
        ("sir beta=1,2", "--sweep"),
        ("sir beta=2 --sweep beta=1,2", "both set and swept"),
        ("sir I=1.5", "initial['I'] holds 1.5"),
        ("sir I=2000", "more than N = 1000"),
        ("age-seir I=1", "shape (3,)"),
        ("age-seir C=1,2", "3 by 3"),
        ("sir --run 5", "Did you mean '--runs'"),
        ("sir --runs many", "not a number"),
        ("sir --runs 0", "positive"),
        ("sir --seed 1.5", "seed"),
        ("sir --until -1", "after t0"),
        ("sir --until 3 --times 1,2", "not both"),
        ("sir --method exact", "--call"),
        ("sir --dt 0.1", "Gillespie has no step"),
        ("sir --method ChainBinomial", "--dt 0.1"),
        ("sir --call ode --max_events 5", "--max-events does not apply"),
        ("sir --call kolmogorov --seed 1", "--seed does not apply"),
        ("sir --call outbreaks --times 1,2", "--times does not apply"),
        ("sir --runs 1e12 --output out.xls", ".nc or .csv"),
        ("sir --runs 1e12 --plot absent/out.png", "no folder absent"),
        ("sir --sweep N=5,6 --sweep I=1,2 --sweep beta=1,2 --plot p.png", "two sweeps"),
    ],
)
def test_a_mistake_gets_one_line(jaxepi, line, message):
    ended = jaxepi(f"run {line}", 2)
    assert message in ended.err
    assert not ended.out and not os.listdir()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def fill_the_disk(draft):
        draft.write_text("half")
        raise OSError(28, "No space left on device")

    (target := tmp_path / "out.csv").write_text("old")
    with pytest.raises(OSError, match=r"out\.csv could not be written: No space"):
        files._write_atomically(target, fill_the_disk)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_csv_written_in_pieces_is_the_whole_table(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxepi._cli.formats._CSV_ROWS_AT_ONCE", 9)
    coords = {"beta": [1, 2], "run": [0, 1, 2], "time": [0, 1, 2, 3]}
    result = xr.DataArray(np.arange(24).reshape(2, 3, 4), coords).to_dataset(name="I")
    files.save_result(result, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == result.to_dataframe().to_csv(lineterminator="\n")


@pytest.mark.slow
def test_a_model_with_an_origin_takes_dates(jaxepi, tmp_path):
    (tmp_path / "dated.py").write_text(
        "import jaxepi as je\n"
        "model = je.Model({'arrival': '-> X'}, lambda x, p, t: [p.rate], origin='2028-02-26')\n"
    )
    span = "--t0 2028-02-27 --times 2028-02-28,2028-03-01"
    ended = jaxepi(f"run dated.py:model rate=2 X=0 --call ode {span} --output o.csv")
    assert "(2028-03-01)" in ended.out
    table = pd.read_csv(tmp_path / "o.csv")
    assert table["date"].tolist() == ["2028-02-28", "2028-03-01"]
    assert table["X"].tolist() == pytest.approx([2, 6])
    assert "no origin" in jaxepi("run sir --until 2028-03-01", status=2).err
