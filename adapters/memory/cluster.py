"""A cluster in which every node exists, every service has a template and pods start at once."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from edgefare.daemon.ports import ClusterView, Notice, Pair, Template, Workload
from edgefare.optimizer.model.market import MAX_AMOUNT

UNLIMITED = int(MAX_AMOUNT) * 1000


class SimulatedCluster:
    """The attributes are the exceptions to that."""

    def __init__(self) -> None:
        self.down: set[str] = set()
        self.free: dict[str, int] = {}
        self.templates: dict[str, Template | None] = {}
        self.never_ready: set[Pair] = set()
        self.can_resize = True
        self.workloads: dict[Pair, Workload] = {}
        self.notices: deque[Notice] = deque(maxlen=1000)

    def nodes_up(self, names: Sequence[str]) -> set[str]:
        return set(names) - self.down

    def free_millicores(self, names: Sequence[str]) -> dict[str, int]:
        return {name: self.free.get(name, UNLIMITED) for name in names}

    def view(self, services: Sequence[str]) -> ClusterView:
        templates = {name: template for name in services if (template := self._template(name))}
        workloads = {
            pair: replace(workload, ready=False, settled=False)
            if pair in self.never_ready
            else workload
            for pair, workload in self.workloads.items()
        }
        return ClusterView(templates, workloads)

    def deploy(self, pair: Pair, millicores: int, surge: bool) -> None:
        template = self._template(pair[0])
        digest = template.digest if template else ""
        self.workloads[pair] = Workload(digest, millicores, millicores, ready=True, settled=True)

    def resize(self, pair: Pair, millicores: int) -> bool:
        if self.can_resize:
            self.workloads[pair] = replace(self.workloads[pair], millicores=millicores)
        return self.can_resize

    def replace(self, pair: Pair, millicores: int, surge: bool) -> None:
        digest = self.workloads[pair].template_digest
        self.workloads[pair] = Workload(digest, millicores, millicores, ready=True, settled=True)

    def remove(self, pair: Pair) -> None:
        del self.workloads[pair]

    def announce(self, notice: Notice) -> None:
        self.notices.append(notice)

    def _template(self, service: str) -> Template | None:
        return self.templates.get(service, Template("simulated"))
