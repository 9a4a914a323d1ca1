import shlex
import sys
from typing import NamedTuple

import pytest

from jaxepi._cli.main import main


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    def row(self, label):
        """The words after `label` on the line that it starts."""
        (found,) = [line for line in self.out.splitlines() if line.startswith(f"{label}  ")]
        return found.removeprefix(label).split()


@pytest.fixture
def jaxepi(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, status=0):
        ended = Ended(main(shlex.split(line)), *capsys.readouterr())
        assert ended.status == status, ended.err
        if status:
            assert ended.err.startswith("jaxepi: error: ") and ended.err.count("\n") == 1
        return ended

    return run
