"""Checks for `edgefare doctor` that requests can be routed."""

from collections.abc import Iterator, Sequence

from edgefare.adapters.finding import Finding
from edgefare.adapters.kubernetes import routes
from edgefare.adapters.kubernetes.api import Api, ApiError, path_of
from edgefare.adapters.kubernetes.objects import ACCESS_POINT, OWNER, SERVICE, labels
from edgefare.optimizer import Market


def check_routing(api: Api, namespaces: Sequence[str], market: Market) -> Iterator[Finding]:
    try:
        gateways = api.items(path_of("gateways"), labelSelector=ACCESS_POINT)
    except ApiError as error:
        if error.status != 404:
            raise
        yield Finding("fault", "routing", "the cluster has no Gateway API", "install its CRDs")
        return
    served = {routes.named(gateway, ACCESS_POINT) for gateway in gateways}
    if lacking := [point.name for point in market.access_points if point.name not in served]:
        text = f"{len(lacking)} access points have no Gateway, such as {lacking[0]}"
        yield Finding("fault", "routing", text, f"label one for each with {ACCESS_POINT}")
    found = [
        route
        for namespace in namespaces
        for route in api.items(path_of("httproutes", namespace), labelSelector=SERVICE)
    ]
    for service in market.services:
        subject = f"routes of {service.name}"
        own = [route for route in found if routes.named(route, SERVICE) == service.name]
        made = [route for route in own if OWNER in labels(route)]
        if not any(map(routes.is_template, own)):
            mend = f"add an HTTPRoute labelled {SERVICE}, with backendRefs and no parentRefs"
            yield Finding("fault", subject, "it has no HTTPRoute as a template", mend)
        elif objections := list(filter(None, map(routes.objection, made))):
            yield Finding("fault", subject, f"a gateway refuses one: {objections[0]}")
        else:
            yield Finding("ok", subject, f"has a template, and {len(made)} routes")
