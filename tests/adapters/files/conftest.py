from pathlib import Path

import pytest

from edgefare.adapters.files import load_market
from edgefare.optimizer import InputError


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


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
