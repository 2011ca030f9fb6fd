import logging
from pathlib import Path

import pytest

from edgefare.adapters.files import load_market, load_trace
from edgefare.optimizer import InputError

CASES = Path(__file__).parents[2] / "cases/files"


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _warnings_reach_caplog(monkeypatch):
    """A command that another test ran may have set up a log of its own."""
    log = logging.getLogger("edgefare")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)
    log.setLevel(logging.NOTSET)


@pytest.fixture
def market():
    """The services web and api, at the access points east and west."""
    return load_market(CASES / "market.yaml")


@pytest.fixture
def read():
    def write_and_read(text, market=None, **options):
        Path("trace.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_trace("trace.csv", market, **options)

    return write_and_read


@pytest.fixture
def load():
    """Writes a market and, by name with `_` for the dot, its other files; then loads it."""

    def write_and_load(market, **files):
        for name, content in {"market_yaml": market, **files}.items():
            raw = content if isinstance(content, bytes) else content.encode()
            Path(name.replace("_", ".")).write_bytes(raw)
        return load_market("market.yaml")

    return write_and_load


@pytest.fixture
def faults(load):
    def lines(market, **files):
        with pytest.raises(InputError) as error:
            load(market, **files)
        return str(error.value).splitlines()

    return lines
