"""Keeps the HTTPRoutes in step with the published routing."""

import math
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import product
from typing import NamedTuple

from edgefare.adapters.kubernetes import routes
from edgefare.adapters.kubernetes.api import Api, Object, own_path, path_of
from edgefare.adapters.kubernetes.cache import Cache, Key
from edgefare.adapters.kubernetes.cluster import KubernetesCluster, refusals
from edgefare.adapters.kubernetes.objects import (
    ACCESS_POINT,
    OWNER,
    SERVICE,
    labels,
    notes,
    without_bookkeeping,
)
from edgefare.adapters.kubernetes.templates import templates_by_service
from edgefare.daemon.ports import ClusterError, Pair, Streams, Throttled, ViewOutdated
from edgefare.daemon.settings import Settings

WRITERS = 8
# A gateway learns of a Ready pod by another way than of its weight, and may do so later.
WARM_SECONDS = 1.0
RETRY_SECONDS, REVIEW_SECONDS = 2.0, 5.0

Target = tuple[str, Key]
"""A resource, and one object of it."""


class Write(NamedTuple):
    service: str
    method: str
    thing: Object


class GatewayRouter:
    def __init__(self, api: Api, cluster: KubernetesCluster, settings: Settings) -> None:
        self._api, self._mirror, self._settings = api, cluster.mirror, settings
        self._market = settings.name

        def cache(resource: str, namespace: str | None, selector: str) -> Cache[Object]:
            path = path_of(resource, namespace)
            return Cache(api, path, without_bookkeeping, optional=True, labelSelector=selector)

        self._gateways = cache("gateways", None, ACCESS_POINT)
        self._caches = {
            (resource, namespace): cache(resource, namespace, selector)
            for resource, selector in (
                ("httproutes", SERVICE),
                ("services", f"{OWNER}={self._market}"),
            )
            for namespace in cluster.namespaces
        }
        self._writers = ThreadPoolExecutor(WRITERS, thread_name_prefix="routes")
        self._running: dict[Target, tuple[Write, Future[None]]] = {}
        self._not_before: dict[Target, float] = {}
        self._refused: dict[Target, tuple[str, str]] = {}
        self._written: dict[Target, tuple[Object, Object]] = {}
        """The spec that was sent, and what admission made of it, which is no drift."""
        self._templates: dict[str, tuple[Object, float]] = {}
        self._unwanted: dict[Target, float] = {}
        self._offered_since: dict[str, float] = {}
        self._weighted: set[str] = set()
        self._unweighted_at: dict[str, float] = {}
        self._faults: dict[str, str] = {}
        self._inputs: object = None
        self._review_at = self._began = self._steered_at = -math.inf

    def close(self) -> None:
        for cache in (self._gateways, *self._caches.values()):
            cache.close()
        self._writers.shutdown(cancel_futures=True)

    def is_drained(self, pair: Pair) -> bool:
        name = routes.backend_name(self._market, pair)
        waited = self._steered_at - self._unweighted_at.get(name, self._began)
        is_current = time.monotonic() - self._steered_at <= REVIEW_SECONDS
        return (
            is_current
            and name not in self._weighted
            and waited >= self._settings.route_drain_seconds
        )

    def steer(
        self, traffic: Mapping[str, Streams], points: Collection[str], may_write: Callable[[], bool]
    ) -> Mapping[str, str]:
        now = time.monotonic()
        for cache in (self._gateways, *self._caches.values()):
            cache.watch()
        has_ended = self._collect(now)
        listed = {where: cache.records() for where, cache in self._caches.items()}
        inputs = traffic, points, self._gateways.records(), listed, self._mirror.owned
        if now - self._steered_at > REVIEW_SECONDS:  # another replica may have steered meanwhile
            self._began = self._review_at = now
        self._steered_at = now
        if has_ended or now >= self._review_at or inputs != self._inputs:
            self._inputs, self._review_at = inputs, now + REVIEW_SECONDS
            found = {
                (kind, key): each
                for (kind, _), some in listed.items()
                for key, each in some.items()
            }
            writes = self._review(traffic, points, found, now)
            self._refused = {t: why for t, why in self._refused.items() if t in writes}
            self._faults |= dict(self._refused.values())
            self._not_before = {t: at for t, at in self._not_before.items() if at > now}
            self._review_at = min([self._review_at, *self._not_before.values()])
            for target in writes.keys() - self._running.keys() - self._not_before.keys():
                write = self._writers.submit(self._write, target, writes[target], may_write)
                self._running[target] = writes[target], write
                self._weighted |= routes.weighted_backends(writes[target].thing)
        return self._faults

    def _review(
        self,
        traffic: Mapping[str, Streams],
        points: Collection[str],
        found: dict[Target, Object],
        now: float,
    ) -> dict[Target, Write]:
        self._faults = {}
        all_routes = {target: each for target, each in found.items() if target[0] == "httproutes"}
        owned = {target: each for target, each in all_routes.items() if self._owns(each)}
        self._note_templates(all_routes.values(), now)
        self._note_weights(owned, now)
        wanted = self._backends(traffic)
        warm = self._warm(traffic, wanted.keys() & found.keys(), now)
        gateways: dict[str, list[Object]] = {}
        for _, gateway in sorted(self._gateways.records().items()):
            gateways.setdefault(routes.named(gateway, ACCESS_POINT), []).append(gateway)
        # What has left the market keeps its routes, which then lead to the cloud.
        places = {(notes(each)[SERVICE], notes(each)[ACCESS_POINT]) for each in owned.values()}
        for service, point in places.union(product(traffic, gateways.keys() & points)):
            if service in self._templates and point in gateways:
                route = self._route(service, point, traffic, gateways[point], warm)
                wanted["httproutes", _key(route)] = Write(service, "POST", route)
        for service, streams in traffic.items():
            if service not in self._templates and streams:
                self._faults[service] = "it has no HTTPRoute as a template"
            elif lacking := sorted(streams.keys() - gateways.keys()):
                self._faults[service] = f"no Gateway stands for the access point {lacking[0]}"
        for route in owned.values():
            if why := routes.objection(route):
                point = notes(route)[ACCESS_POINT]
                self._faults[notes(route)[SERVICE]] = f"its route at {point} is refused: {why}"
        writes = {
            t: change for t, w in wanted.items() if (change := self._change(t, w, found.get(t)))
        }
        self._unwanted = {t: self._unwanted.get(t, now) for t in owned.keys() - wanted.keys()}
        for target, since in self._unwanted.items():
            if now - since >= self._settings.template_grace_seconds:
                writes[target] = Write(notes(owned[target])[SERVICE], "DELETE", owned[target])
        self._written = {t: specs for t, specs in list(self._written.items()) if t in wanted}
        return writes

    def _owns(self, route: Object) -> bool:
        place = notes(route).get(SERVICE, ""), notes(route).get(ACCESS_POINT, "")
        is_named = route["metadata"]["name"] == routes.route_name(self._market, *place)
        return is_named and labels(route).get(OWNER) == self._market

    def _note_templates(self, all_routes: Collection[Object], now: float) -> None:
        """One that has gone lasts a while."""
        candidates = list(filter(routes.is_template, all_routes))
        grace = self._settings.template_grace_seconds
        self._templates = {
            name: own for name, own in self._templates.items() if now - own[1] < grace
        }
        found = templates_by_service(candidates, self._market)
        self._templates |= {service: (own[0], now) for service, own in found.items()}

    def _note_weights(self, owned: dict[Target, Object], now: float) -> None:
        under_way = [write.thing for write, _ in self._running.values()]
        weighted = set().union(*map(routes.weighted_backends, [*owned.values(), *under_way]))
        drain = self._settings.route_drain_seconds
        self._unweighted_at = {n: at for n, at in self._unweighted_at.items() if now - at < drain}
        self._unweighted_at |= dict.fromkeys(self._weighted - weighted, now)
        self._weighted = weighted

    def _backends(self, traffic: Mapping[str, Streams]) -> dict[Target, Write]:
        """For every pod, so that it is there before the pod is Ready."""
        wanted = {}
        for pair, facts in self._mirror.owned.items():
            if pair[0] in traffic and pair[0] in self._templates:
                template = self._templates[pair[0]][0]
                thing = routes.backend(
                    facts.whole, self._market, pair, routes.cloud_port(template) or 0
                )
                if thing["metadata"]["namespace"] == template["metadata"]["namespace"]:
                    wanted["services", _key(thing)] = Write(pair[0], "POST", thing)
                else:
                    self._faults[pair[0]] = "its HTTPRoute is not in the namespace of its pods"
        return wanted

    def _warm(self, traffic: Mapping[str, Streams], existing: set[Target], now: float) -> set[Pair]:
        """The pods that may have weight."""
        names = {name for _, (_, name) in existing}
        pairs = {(s, e.seat) for s, own in traffic.items() for some in own.values() for e in some}
        named = {name: p for p in pairs if (name := routes.backend_name(self._market, p)) in names}
        self._offered_since = {name: self._offered_since.get(name, now) for name in named}
        cold = {
            name: since + WARM_SECONDS
            for name, since in self._offered_since.items()
            if now < since + WARM_SECONDS and name not in self._weighted
        }
        self._review_at = min([self._review_at, *cold.values()])
        return {pair for name, pair in named.items() if name not in cold}

    def _route(
        self,
        service: str,
        point: str,
        traffic: Mapping[str, Streams],
        gateways: list[Object],
        warm: set[Pair],
    ) -> Object:
        template = self._templates[service][0]
        streams = [s for s in traffic.get(service, {}).get(point, ()) if (service, s.seat) in warm]
        if len(streams) > (room := routes.room_for_pods(template)):
            self._faults[service] = f"its route at {point} can take {room} of {len(streams)} pods"
            streams = routes.within(streams, room)
        return routes.route(template, gateways, self._market, (service, point), streams)

    def _change(self, target: Target, wanted: Write, existing: Object | None) -> Write | None:
        if existing is None:
            return wanted
        spec, is_route = wanted.thing["spec"], target[0] == "httproutes"
        now_spec = (
            existing["spec"] if is_route else {key: existing["spec"].get(key) for key in spec}
        )
        if now_spec == spec or self._written.get(target) == (spec, existing["spec"]):
            return None
        thing = wanted.thing | {"metadata": existing["metadata"]}
        thing["spec"] = spec if is_route else existing["spec"] | spec
        return Write(wanted.service, "PUT", thing)

    def _write(self, target: Target, write: Write, may_write: Callable[[], bool]) -> None:
        (resource, (namespace, _)), (_, method, thing) = target, write
        if not may_write():
            raise ViewOutdated("this replica may not write now")
        path = path_of(resource, namespace) if method == "POST" else own_path(resource, thing)
        unchanged = {"preconditions": {"uid": thing["metadata"].get("uid")}}
        with refusals(creating=method == "POST"):
            stored = self._api.call(method, path, unchanged if method == "DELETE" else thing)
        if method == "DELETE":
            self._caches[resource, namespace].note_write(thing, deleted=True)
        else:
            self._written[target] = thing["spec"], stored["spec"]
            self._caches[resource, namespace].note_write(stored)

    def _collect(self, now: float) -> bool:
        ended = {target: both for target, both in self._running.items() if both[1].done()}
        for target, (write, result) in ended.items():
            del self._running[target]
            try:
                result.result()
                self._refused.pop(target, None)
            except ViewOutdated:
                self._not_before[target] = now + 0.05  # a gateway has just written its status
            except ClusterError as error:
                wait = error.seconds if isinstance(error, Throttled) else RETRY_SECONDS
                self._not_before[target] = now + wait
                self._refused[target] = write.service, f"could not write {target[1][1]}: {error}"
        return bool(ended)


def _key(thing: Object) -> Key:
    return thing["metadata"]["namespace"], thing["metadata"]["name"]
