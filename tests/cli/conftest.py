import os
import sys

import pytest

from edgefare.cli.main import main


@pytest.fixture
def edgefare(monkeypatch, capsys, tmp_path):
    """Runs a command in an empty folder, and returns its output and errors."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("EDGEFARE_")]:
        monkeypatch.delenv(name)

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["edgefare", *map(str, words)])
        with pytest.raises(SystemExit) as end:
            main()
        output = capsys.readouterr()
        assert (end.value.code or 0) == status, output
        return output

    return run
