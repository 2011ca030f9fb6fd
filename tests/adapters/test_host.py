import json

import pytest

from edgefare.adapters.host import WatchedMarket
from edgefare.optimizer import InputError
from tests.daemon.markets import small_market


def test_an_edit_counts_once_the_file_has_come_to_rest(tmp_path):
    path, market = tmp_path / "market.json", small_market()
    path.write_text(json.dumps(market))
    source = WatchedMarket(path)
    first = source.current()

    path.write_text(json.dumps(market | {"services": []}))
    assert source.current() is first
    path.write_text(json.dumps(market, indent=1))
    assert source.current() is source.current() is first

    path.unlink()
    source.current()
    with pytest.raises(InputError, match=r"market\.json"):
        source.current()
    path.write_text(json.dumps(market | {"price_levels": [1]}))
    with pytest.raises(InputError):
        source.current()
    assert source.current().price_levels == (1,)
