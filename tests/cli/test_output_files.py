"""Output files keep labels as text, keep their permissions, and never lose a finished result."""

import csv
import errno
import io
import os
import re
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxepi._cli import files

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")
DECAY = "run sir beta=0 gamma=1 N=100 I=100 --times 0,1 --call ode"
LEFT = [100, 100 * np.exp(-1)]


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def spare(tmp_path, monkeypatch):
    """The folder for temporary files, which is the home folder too."""
    (folder := tmp_path / "spare").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(Path, "home", lambda: folder)
    return folder


def test_csv_labels_are_no_formulas_and_numbers_stay_numbers(tmp_path):
    cells = {"=1+1": "'=1+1", "+a": "'+a", "-2+3": "'-2+3", "@a": "'@a", " =a": "' =a"}
    cells |= {"a;=1": "a;'=1", "'=1+1": "''=1+1", "a\n=1": "a\n=1"}
    cells |= {same: same for same in ("-1", "-1e-3", "0-19", "65+", 'a,"b"')}
    coords = {"=age": list(cells), "shift": [-1], "note": ("shift", ["=2"])}
    result = xr.Dataset({"-y": (("=age", "shift"), np.full((len(cells), 1), -0.5))}, coords)
    files.save_result(result, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    others = {"shift": "-1", "'-y": "-0.5", "note": "'=2"}
    assert rows == [{"'=age": cell} | others for cell in cells.values()]
    assert result["=age"].values.tolist() == list(cells)


@pytest.mark.slow
def test_labels_and_file_names_stay_text_in_the_terminal_and_the_plot(jaxepi):
    Path("$5_$.py").write_text(
        "import jaxepi as je\n"
        "strata = {'band': ['$5_$10', 'a\\x1b[2J\\nb']}\n"
        "model = je.Model({'end': 'X ->'}, lambda x, p, t: [x.X], strata=strata)\n"
        "initial, times = {'X': [1, 2]}, [0, 1]\n"
    )
    for line in ("models '$5_$.py:model'", "run '$5_$.py:model' --call ode --plot a.svg"):
        out = jaxepi(line).out
        assert r"a\x1b[2J\nb" in out and "\x1b" not in out
    assert "\x1b" not in jaxepi("run \x1b[2J.py:model", 2).err


@pytest.mark.parametrize("flag", ["--output a.nc", "--plot a.png"])
@pytest.mark.parametrize("command", [DECAY, "fit sir absent.csv --start beta=1"])
def test_a_full_disk_is_noticed_before_the_work(jaxepi, monkeypatch, command, flag):
    monkeypatch.setattr(os, "fsync", full_disk)
    ended = jaxepi(f"{command} {flag}", 1)
    assert f"{flag} cannot be written: No space" in ended.err
    assert not ended.out and not os.listdir()


@pytest.mark.slow
@posix
def test_a_result_is_saved_elsewhere_if_the_disk_fills(jaxepi, monkeypatch, spare):
    def write(path, how, real=files._write_atomically):
        real(path, how if path.parent == spare else full_disk)

    monkeypatch.setattr(files, "_write_atomically", write)
    ended = jaxepi(f"{DECAY} --output a.csv", 1)
    (saved,) = spare.iterdir()
    assert "a.csv could not be written: No space" in ended.err and str(saved) in ended.err
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600
    np.testing.assert_allclose(pd.read_csv(saved)["I"], LEFT, rtol=1e-5)


def test_a_result_is_printed_if_every_disk_is_full(jaxepi, monkeypatch, spare):
    monkeypatch.setattr(files, "_write_atomically", full_disk)
    ended = jaxepi(f"{DECAY} --output a.nc", 1)
    assert "on standard output" in ended.err
    assert os.listdir() == ["spare"] and not os.listdir(spare)
    table = pd.read_csv(io.StringIO(ended.out.split("\n\n")[-1]))
    np.testing.assert_allclose(table["I"], LEFT, rtol=1e-5)


@pytest.mark.parametrize("output", ["", "--output a.nc"])
def test_a_failed_plot_does_not_lose_the_result(jaxepi, monkeypatch, spare, output):
    monkeypatch.setattr("jaxepi._cli.figures.draw", lambda *_: 1 / 0)
    ended = jaxepi(f"{DECAY} --plot a.png {output}", 1)
    assert "a.png could not be written: division by zero" in ended.err
    saved = re.search(r"(\S+\.nc)\.$", ended.err)[1]
    assert len(os.listdir(spare)) == (not output)
    np.testing.assert_allclose(xr.load_dataset(saved)["I"], LEFT, rtol=1e-5)


def test_a_failed_report_does_not_lose_the_result(jaxepi, monkeypatch):
    monkeypatch.setattr("jaxepi._cli.run.print", full_disk, raising=False)
    jaxepi(f"{DECAY} --output a.csv", 1)
    np.testing.assert_allclose(pd.read_csv("a.csv")["I"], LEFT, rtol=1e-5)


@posix
@pytest.mark.slow
def test_netcdf_survives_a_disk_that_fills_at_any_point(tmp_path):
    script = """
import pathlib, resource, numpy as np, xarray as xr
from jaxepi._cli import files

labels = {"a": [str(i) for i in range(300)]}
result = xr.Dataset({name: (("a", "b"), np.ones((300, 10))) for name in "xyz"}, labels)
files.save_result(result, path := pathlib.Path("a.nc"))
size = path.stat().st_size - 100  # It varies by a few bytes.
for limit in (size * part // 20 for part in range(20, 0, -1)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    try:
        files.save_result(result * 2, path)
    except OSError as error:
        print(error)
assert xr.load_dataset(path).identical(result)
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=tmp_path)
    assert (ended.returncode, ended.stderr) == (0, b"")
    assert ended.stdout.count(b"a.nc could not be written: File too large") == 20
    assert os.listdir(tmp_path) == ["a.nc"]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.parametrize("flag", ["--output a.csv", "--output a.nc", "--plot a.svg"])
def test_overwriting_keeps_the_mode_and_the_link(jaxepi, flag, mode):
    link, target = Path(flag.split()[1]), Path("target")
    target.touch()
    target.chmod(mode)
    link.symlink_to(target)
    jaxepi(f"{DECAY} {flag}")
    assert link.is_symlink() and target.stat().st_size
    assert stat.S_IMODE(target.stat().st_mode) == mode


@posix
def test_a_private_file_is_private_while_it_is_written(tmp_path):
    (target := tmp_path / "a.csv").touch(0o600)
    modes = []
    files._write_atomically(target, lambda draft: modes.append(stat.S_IMODE(draft.stat().st_mode)))
    assert modes == [0o600]


@posix
@pytest.mark.slow
def test_a_checkpoint_that_grows_keeps_its_modes(jaxepi):
    line = "run sir beta=0 N=100 I=100 --times 0,1 --seed 1 --checkpoint study --runs"
    jaxepi(f"{line} 4")
    before = {path: path.read_bytes() for path in Path("study").iterdir()}
    for path in before:
        path.chmod(0o600)
    jaxepi(f"{line} 8")
    changed = [path for path in before if path.exists() and path.read_bytes() != before[path]]
    assert {stat.S_IMODE(path.stat().st_mode) for path in changed} == {0o600}


@posix
def test_links_that_loop_or_meet_are_refused(jaxepi):
    Path("loop.nc").symlink_to("loop.nc")
    assert "loop.nc cannot be written" in jaxepi(f"{DECAY} --output loop.nc", 2).err
    Path("a.png").symlink_to("a.nc")
    assert "one file" in jaxepi(f"{DECAY} --output a.nc --plot a.png", 2).err
