{{- $name := include "edgefare.name" . }}
{{- $port := .Values.settings.http_port | default 9464 }}
{{- $alone := eq (toString .Values.settings.cluster) "none" }}
apiVersion: apps/v1
kind: Deployment
{{ include "edgefare.metadata" (list . "" dict) }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    {{- if $alone }}
    type: Recreate
    {{- else }}
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels:
      {{- include "edgefare.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "edgefare.labels" . | nindent 8 }}
      annotations:
        # Settings are read at start. The market is not in this sum, as it is reloaded.
        checksum/settings: {{ include "edgefare.settings" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      terminationGracePeriodSeconds: 45
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "edgefare.selector" . | nindent 14 }}
      {{- include "edgefare.pod" . | nindent 6 }}
      containers:
        - name: edgefare
          args: [run]
          ports:
            - {name: http, containerPort: {{ $port }}}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          {{- include "edgefare.container" . | nindent 10 }}
