"""The real servers of the live tests, for the daemon's benchmarks. `make servers` builds them."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from edgefare.daemon.settings import Settings
from tests.live.servers.broker import Broker
from tests.live.servers.kube import Kube
from tests.live.site import BRISK, Site


@contextmanager
def real_site() -> Iterator[Site]:
    """Its daemons have the default timings, but for a period of an hour."""
    with ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory()))
        broker = running.enter_context(closing(Broker(folder)))
        kube = running.enter_context(closing(Kube(folder)))
        site = running.enter_context(closing(Site(broker, kube, folder)))
        site.settings |= {name: Settings.model_fields[name].default for name in BRISK}
        site.settings["period_seconds"] = 3600
        yield site
