"""Checks the cluster for `edgefare doctor`. It changes nothing."""

from collections.abc import Iterator

from edgefare.adapters.finding import Finding
from edgefare.adapters.kubernetes import cpu, manifests
from edgefare.adapters.kubernetes.api import Api, ApiError, Object
from edgefare.adapters.kubernetes.cluster import KubernetesCluster
from edgefare.daemon.ports import ClusterError
from edgefare.optimizer import Market
from edgefare.optimizer.model.errors import unknown

# Group, resource, whether in all namespaces, and verbs.
PERMISSIONS = (
    ("", "nodes", True, ("list",)),
    ("", "pods", True, ("list",)),
    ("", "pods/resize", False, ("patch",)),
    ("", "events", False, ("create",)),
    ("apps", "deployments", False, ("list", "create", "update", "patch", "delete")),
    ("coordination.k8s.io", "leases", False, ("get", "create", "update")),
)


def check_cluster(api: Api, name: str, market: Market | None) -> Iterator[Finding]:
    for check in (
        _check_permissions(api, name),
        _check_nodes(api, name, market) if market else (),
        _check_templates(api, name, market) if market else (),
    ):
        try:
            yield from check
        except ClusterError as error:
            yield Finding("fault", "Kubernetes", str(error), "check kubeconfig, namespace and RBAC")
            if not isinstance(error, ApiError) or error.status == 401:
                return


def _check_permissions(api: Api, name: str) -> Iterator[Finding]:
    for group, path, everywhere, verbs in PERMISSIONS:
        resource, _, subresource = path.partition("/")
        attributes = {"group": group, "resource": resource, "subresource": subresource}
        attributes["namespace"] = "" if everywhere else api.namespace
        attributes["name"] = name if resource == "leases" else ""
        if denied := [verb for verb in verbs if not _allowed(api, attributes | {"verb": verb})]:
            role = "a ClusterRole" if everywhere else f"a Role in {api.namespace}"
            mend = f"bind {role} with the verbs {', '.join(denied)} on {path}; the chart has one"
            yield Finding("fault", f"RBAC for {path}", f"may not {', '.join(denied)}", mend)
        else:
            yield Finding("ok", f"RBAC for {path}", f"may {', '.join(verbs)}")


def _allowed(api: Api, attributes: Object) -> bool:
    review = {"spec": {"resourceAttributes": attributes}}
    path = "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews"
    return api.call("POST", path, review)["status"]["allowed"]


def _check_nodes(api: Api, name: str, market: Market) -> Iterator[Finding]:
    cluster, names = KubernetesCluster(api, name), [node.name for node in market.nodes]
    known = [node["metadata"]["name"] for node in api.items("/api/v1/nodes")]
    up, free = cluster.nodes_up(names), cluster.free_millicores(names)
    for node in market.nodes:
        subject, room = f"node {node.name}", free.get(node.name, 0) / 1000
        if node.name not in known:
            mend = "use the name that `kubectl get nodes` shows"
            yield Finding("fault", subject, unknown("Kubernetes node", node.name, known), mend)
        elif node.name not in up:
            mend = "plans leave it out until it is Ready and uncordoned"
            yield Finding("warning", subject, "is cordoned or not Ready", mend)
        elif room < node.vcpu:
            text = f"the market lists {node.vcpu:g} vCPU, and {room:g} are free"
            yield Finding("warning", subject, text, "plans use the lesser; lower its vcpu")
        else:
            yield Finding("ok", subject, f"is Ready, with {room:g} vCPU free")


def _check_templates(api: Api, name: str, market: Market) -> Iterator[Finding]:
    deployments = api.items(api.deployments, labelSelector=manifests.SERVICE)
    templates = manifests.templates_by_service(deployments, name)
    services = [service.name for service in market.services]
    for service in services:
        subject = f"template of {service}"
        if service not in templates:
            label = f"{manifests.SERVICE}: {service}"
            mend = f"create a Deployment in {api.namespace} with replicas: 0 and the label {label}"
            yield Finding("fault", subject, "there is none", mend)
            continue
        found = list(_template_faults(api, name, market, service, templates[service]))
        yield from found or [Finding("ok", subject, templates[service][0]["metadata"]["name"])]
    for service in sorted(templates.keys() - set(services)):
        text, mend = unknown("service", service, services), "mend its label, unless it joins later"
        yield Finding(
            "warning", f"template {templates[service][0]['metadata']['name']}", text, mend
        )


def _template_faults(
    api: Api, name: str, market: Market, service: str, templates: list[Object]
) -> Iterator[Finding]:
    subject, template = f"template of {service}", templates[0]
    own, spec = template["metadata"]["name"], template["spec"]["template"]["spec"]
    if len(templates) > 1:
        text = f"there are {len(templates)}, and {own} is used"
        yield Finding("warning", subject, text, f"remove the rest, or label {manifests.MARKET}")
    if template["spec"].get("replicas"):
        mend = f"kubectl scale deployment {own} --replicas 0, once the daemon's pods serve"
        yield Finding("warning", subject, f"{own} runs pods of its own", mend)
    containers = [container["name"] for container in spec["containers"]]
    if (
        main := manifests.notes(template).get(manifests.CONTAINER, containers[0])
    ) not in containers:
        mend = f"mend the annotation {manifests.CONTAINER}"
        yield Finding("fault", subject, unknown("container", main, containers), mend)
    if cpu.request(spec):
        mend = "remove cpu from the pod's own resources; the daemon sizes the container"
        yield Finding("fault", subject, f"{own} sets CPU for the whole pod", mend)
    for node in market.nodes[:1]:
        trial = manifests.from_template(template, name, (service, node.name), None)
        trial["metadata"]["name"] += "-trial"
        try:
            api.call("POST", api.deployments, manifests.finish(trial, 1000, True), dryRun="All")
        except ApiError as error:
            yield Finding(
                "fault", subject, f"a copy would be refused: {error}", "mend the template"
            )
