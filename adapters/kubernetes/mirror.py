"""The cluster as the daemon sees it, worked out again only where its sources have changed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from edgefare.adapters.kubernetes import admission, machines, templates, workloads
from edgefare.adapters.kubernetes.api import Api, Object, path_of
from edgefare.adapters.kubernetes.cache import Cache, Key
from edgefare.adapters.kubernetes.machines import DaemonSet, Neighbour, NodeFacts
from edgefare.adapters.kubernetes.objects import OWNER, SERVICE
from edgefare.adapters.kubernetes.templates import Blueprint
from edgefare.adapters.kubernetes.workloads import DeploymentFacts, PodFacts
from edgefare.daemon.ports import ClusterView, Machine, Pair, Template, Workload
from edgefare.optimizer.model.market import Node

Value = TypeVar("Value")

LIVING = "status.phase!=Succeeded,status.phase!=Failed"


class Mirror:
    def __init__(
        self, api: Api, market: str, namespaces: Sequence[str], reserved_millicores: int
    ) -> None:
        self._market, self._namespaces, self._reserved = market, namespaces, reserved_millicores
        self._memos: dict[str, tuple[tuple, Any]] = {}
        self._caches: list[Cache] = []

        def cache(
            resource: str, namespace: str | None, read: Callable[[Object], Value], **more: Any
        ) -> Cache[Value]:
            self._caches.append(Cache(api, path_of(resource, namespace), read, **more))
            return self._caches[-1]

        def in_each(
            resource: str, read: Callable[[Object], Value], **more: Any
        ) -> dict[str, Cache[Value]]:
            return {namespace: cache(resource, namespace, read, **more) for namespace in namespaces}

        self._nodes = cache("nodes", None, machines.read_node)
        self._others = cache(
            "pods",
            None,
            machines.read_neighbour,
            labelSelector=f"{OWNER}!={market}",
            fieldSelector=LIVING,
        )
        self.pods = cache(
            "pods",
            None,
            workloads.read_pod,
            labelSelector=f"{OWNER}={market}",
            fieldSelector=LIVING,
        )
        self.deployments = in_each(
            "deployments", partial(workloads.read_deployment, market=market), labelSelector=SERVICE
        )
        self._daemon_sets = cache("daemonsets", None, machines.read_daemon_set, optional=True)
        self._runtime_classes = cache("runtimeclasses", None, _scheduling_of, optional=True)
        self._ranges = in_each("limitranges", admission.read_limit_range, optional=True)
        self._quotas = in_each("resourcequotas", admission.read_quota, optional=True)
        self.blueprints: Mapping[str, Blueprint] = {}
        self.owned: Mapping[Pair, DeploymentFacts] = {}
        self.pods_by_placement: Mapping[Key, list[PodFacts]] = {}
        """These three are what the latest `view` saw."""

    def watch(self) -> None:
        for cache in self._caches:
            cache.watch()

    def close(self) -> None:
        for cache in self._caches:
            cache.close()

    def nodes(self) -> dict[str, NodeFacts]:
        return self._memo("nodes", _by_name, self._nodes.records())

    def machines(self) -> dict[str, Machine]:
        nodes = self.nodes()
        sources = (
            nodes,
            self._neighbours(self.pods.records()),
            self._daemons_on(nodes),
            self._reserved,
        )
        return self._memo("machines", machines.machines, *sources)

    def sites(self, market_nodes: Sequence[Node]) -> Mapping[str, tuple[Machine, ...]]:
        found = self.machines()
        members = self._memo("members", machines.members, market_nodes, self.nodes())
        return self._memo("sites", _sites, members, found)

    def view(self, services: Sequence[str]) -> ClusterView:
        listed = [cache.records() for cache in self.deployments.values()]
        pods, nodes = self.pods.records(), self.nodes()
        self.owned, candidates = self._memo("deployments", self._sorted_out, *listed)
        self.pods_by_placement = self._memo("pods", _by_placement, pods)
        chosen = {name: candidates[name][0] for name in services if name in candidates}
        ranges = {namespace: cache.records() for namespace, cache in self._ranges.items()}
        quotas = {namespace: cache.records() for namespace, cache in self._quotas.items()}
        classes = self._runtime_classes.records()
        self.blueprints, hard = self._memo(
            "blueprints", _blueprints, chosen, ranges, quotas, classes
        )
        neighbours = self._neighbours(pods)
        barred = self._memo("barred", _node_obstacles, self.blueprints, nodes)
        sources = self.blueprints, barred, nodes, neighbours, self._daemons_on(nodes)
        return ClusterView(
            self._memo("templates", _templates, *sources),
            self._memo(
                "workloads", _workloads, self.owned, self.pods_by_placement, self.blueprints
            ),
            self._memo("quotas", _quotas_left, hard, neighbours),
        )

    def placements(self) -> tuple[dict[Pair, Object], frozenset[Pair]]:
        """This market's Deployments, and those with a Ready pod on a Ready machine.

        It shares no memo with `view`, so that another thread may call it.
        """
        listed = [cache.records() for cache in self.deployments.values()]
        return self._memo(
            "placements", _placements, listed, self.pods.records(), self._nodes.records()
        )

    def owned_and_nodes(self) -> tuple[dict[Key, Pair], dict[str, NodeFacts]]:
        """This market's Deployments, and the cluster's nodes. Any thread may call it."""
        listed = (item for cache in self.deployments.values() for item in cache.records().items())
        return {key: facts.pair for key, facts in listed if facts.pair}, _by_name(
            self._nodes.records()
        )

    def services_with_templates(self) -> list[str]:
        listed = [cache.records() for cache in self.deployments.values()]
        return sorted(self._sorted_out(*listed)[1])

    def _memo(self, name: str, work: Callable[..., Value], *sources: Any) -> Value:
        """The same object for as long as the result is equal, which makes comparing it cheap."""
        known = self._memos.get(name)
        if known is None or known[0] != sources:
            value = work(*sources)
            known = self._memos[name] = sources, known[1] if known and known[1] == value else value
        return known[1]

    def _neighbours(self, own_pods: dict[Key, PodFacts]) -> list[Neighbour]:
        """A market of the same name in another namespace is a neighbour too."""

        def namesakes(pods: dict[Key, PodFacts]) -> list[Neighbour]:
            return [pod.as_neighbour for key, pod in pods.items() if key[0] not in self._namespaces]

        sources = self._others.records(), self._memo("namesakes", namesakes, own_pods)
        return self._memo("neighbours", lambda others, more: [*others.values(), *more], *sources)

    def _daemons_on(self, nodes: dict[str, NodeFacts]) -> dict[str, list[DaemonSet]]:
        daemon_sets = list(self._daemon_sets.records().values())
        return self._memo("daemons", machines.daemon_sets_by_node, nodes, daemon_sets)

    def _sorted_out(
        self, *listed: dict[Key, DeploymentFacts]
    ) -> tuple[dict[Pair, DeploymentFacts], dict[str, list[Object]]]:
        living = [
            f
            for each in listed
            for f in each.values()
            if "deletionTimestamp" not in f.whole["metadata"]
        ]
        others = [facts.whole for facts in living if not facts.pair]
        owned = {facts.pair: facts for facts in living if facts.pair}
        return owned, templates.templates_by_service(others, self._market)


def _scheduling_of(runtime_class: Object) -> Object:
    return {key: runtime_class.get(key) for key in ("overhead", "scheduling")}


def _by_name(records: dict[Key, Value]) -> dict[str, Value]:
    return {name: record for (_, name), record in records.items()}


def _sites(
    members: dict[str, list[str]], found: dict[str, Machine]
) -> dict[str, tuple[Machine, ...]]:
    return {node: tuple(found[n] for n in names if n in found) for node, names in members.items()}


def _by_placement(pods: dict[Key, PodFacts]) -> dict[Key, list[PodFacts]]:
    found: dict[Key, list[PodFacts]] = {}
    for (namespace, _), pod in pods.items():
        found.setdefault((namespace, pod.placement), []).append(pod)
    return found


def _placements(
    listed: list[dict[Key, DeploymentFacts]], pods: dict[Key, PodFacts], nodes: dict[Key, NodeFacts]
) -> tuple[dict[Pair, Object], frozenset[Pair]]:
    owned = {
        key: (facts.pair, facts.whole)
        for each in listed
        for key, facts in each.items()
        if facts.pair and "deletionTimestamp" not in facts.whole["metadata"]
    }
    up = {name for (_, name), node in nodes.items() if node.ready}
    ready = {
        (namespace, pod.placement)
        for (namespace, _), pod in pods.items()
        if pod.is_living and pod.ready and pod.as_neighbour.node in up
    }
    return dict(owned.values()), frozenset(owned[key][0] for key in ready & owned.keys())


def _blueprints(
    chosen: dict[str, Object],
    ranges: dict[str, dict[Key, list[Object]]],
    quotas: dict[str, dict[Key, Object]],
    runtime_classes: dict[Key, Object],
) -> tuple[dict[str, Blueprint], dict[str, dict[str, int]]]:
    """And each namespace's hard limits."""
    found, hard = {}, {}
    for namespace in ranges:
        own = {name: t for name, t in chosen.items() if t["metadata"]["namespace"] == namespace}
        classes = {t["spec"]["template"]["spec"].get("priorityClassName") for t in own.values()}
        hard[namespace] = admission.hard_limits(quotas[namespace].values(), classes)
        limits = [limit for each in ranges[namespace].values() for limit in each]
        for name, template in own.items():
            found[name] = templates.blueprint(
                template, limits, hard[namespace], _by_name(runtime_classes)
            )
    return found, hard


def _node_obstacles(
    blueprints: dict[str, Blueprint], nodes: dict[str, NodeFacts]
) -> dict[str, dict[str, str]]:
    return {name: templates.node_obstacles(own, nodes) for name, own in blueprints.items()}


def _templates(
    blueprints: dict[str, Blueprint],
    barred: dict[str, dict[str, str]],
    nodes: dict[str, NodeFacts],
    neighbours: list[Neighbour],
    daemon_sets: dict[str, list[DaemonSet]],
) -> dict[str, Template]:
    apart, repelling = templates.kept_apart(blueprints), [pod for pod in neighbours if pod.avoids]
    found = {}
    for name, own in blueprints.items():
        crowded = templates.neighbour_obstacles(
            own, blueprints.values(), nodes, neighbours, repelling, daemon_sets
        )
        exclusive = own.summary.exclusive | apart[name]
        found[name] = replace(
            own.summary, exclusive=exclusive, obstacles=dict(crowded) | barred[name]
        )
    return found


def _workloads(
    owned: dict[Pair, DeploymentFacts],
    pods: dict[Key, list[PodFacts]],
    blueprints: dict[str, Blueprint],
) -> dict[Pair, Workload]:
    found = {}
    for pair, facts in owned.items():
        metadata = facts.whole["metadata"]
        found[pair] = workloads.read_workload(
            facts, pods.get((metadata["namespace"], metadata["name"]), ())
        )
        if pair[0] in blueprints and blueprints[pair[0]].namespace != metadata["namespace"]:
            found[pair] = replace(found[pair], template_digest="in another namespace")
    return found


def _quotas_left(
    hard: dict[str, dict[str, int]], neighbours: list[Neighbour]
) -> dict[str, dict[str, int]]:
    return {
        namespace: admission.left_by(own, (pod for pod in neighbours if pod.namespace == namespace))
        for namespace, own in hard.items()
        if own
    }
