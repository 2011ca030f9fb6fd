"""The labels and annotations that Edgefare uses, and reading any object's metadata."""

import hashlib
from typing import Any

import msgspec

from edgefare.adapters.kubernetes.api import Object

# On a template
SERVICE = "edgefare/service"
MARKET = "edgefare/market"
CONTAINER = "edgefare/container"
MAX_POD_CPU = "edgefare/max-pod-cpu"
# On a route template
LISTENERS = "edgefare/listeners"
IGNORE_POLICIES = "edgefare/ignore-policies"
# On a Gateway
ACCESS_POINT = "edgefare/access-point"
# On what the daemon makes
OWNER = "edgefare/owner"
PLACEMENT = "edgefare/placement"
POOL = "edgefare/pool"
NODE = "edgefare/node"
FORMAT = "edgefare/format"
TEMPLATE = "edgefare/template"
LIMIT_RATIO = "edgefare/cpu-limit-ratio"
REPLACEMENTS = "edgefare/replacements"
REVISION = "edgefare/revision"
FINGERPRINT = "edgefare/fingerprint"
SIZE = "edgefare/millicores"
PREVIOUS_TEMPLATE = "edgefare/previous-template"
FAILED_TEMPLATE = "edgefare/failed-template"
KEEPING_SIZE = "edgefare/keeping-size"
CLOUD_WEIGHTS = "edgefare/cloud-weights"
COPIED_KEYS = "edgefare/copied-keys"
ALL_LISTENERS = "edgefare/all-listeners"
# On the pods of a Deployment, by `kubectl rollout restart`
RESTARTED_AT = "kubectl.kubernetes.io/restartedAt"
# On the Lease
WITHOUT_KAFKA = "edgefare/holder-without-kafka"


def labels(thing: Object) -> dict[str, str]:
    return thing["metadata"].get("labels") or {}


def notes(thing: Object) -> dict[str, str]:
    return thing["metadata"].get("annotations") or {}


def named(thing: Object, key: str) -> str:
    """A name that is no valid label stands in an annotation of the same key."""
    return notes(thing).get(key) or labels(thing)[key]


def holds(thing: Object, kind: str) -> bool:
    return condition_of(thing, kind).get("status") == "True"


def condition_of(thing: Object, kind: str) -> Object:
    conditions = thing.get("status", {}).get("conditions") or ()
    return next((each for each in conditions if each["type"] == kind), {})


def digest(value: Any) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:16]


def without_bookkeeping(thing: Object) -> Object:
    """Managed fields can be most of an object, and a write without them leaves them as they are."""
    thing["metadata"].pop("managedFields", None)
    return thing
