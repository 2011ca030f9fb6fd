{{- if .Values.podDisruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "edgefare.metadata" (list . "" dict) }}
spec:
  maxUnavailable: 1
  # While Kafka is away no replica is ready, and that must not block a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "edgefare.selector" . | nindent 6 }}
{{- end }}
