{{- $name := include "edgefare.name" . }}
{{- /* Roles of the whole cluster must differ between namespaces too. */}}
{{- $clusterName := printf "%s:%s" .Release.Namespace $name | quote }}
apiVersion: v1
kind: ServiceAccount
{{ include "edgefare.metadata" (list . "" dict) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "edgefare.metadata" (list . "" dict) }}
rules:
  - {apiGroups: [apps], resources: [deployments], verbs: [list, create, update, patch, delete]}
  - {apiGroups: [""], resources: [pods/resize], verbs: [patch]}
  - {apiGroups: [""], resources: [events], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "edgefare.market" . | quote }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "edgefare.metadata" (list . "" dict) }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}
  labels:
    {{- include "edgefare.labels" . | nindent 4 }}
rules:
  # Pods of all namespaces, since their requests say how much of a node is free.
  - {apiGroups: [""], resources: [nodes, pods], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $clusterName }}
  labels:
    {{- include "edgefare.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $clusterName }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
