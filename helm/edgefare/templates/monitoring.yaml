{{- with .Values.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "edgefare.metadata" (list $ "" .labels) }}
spec:
  selector:
    matchLabels:
      {{- include "edgefare.selector" $ | nindent 6 }}
  endpoints:
    # The daemon's `service` label would otherwise give way to the target's.
    - {port: http, interval: {{ .interval }}, honorLabels: true}
{{- end }}
{{- end }}

{{- with .Values.prometheusRule }}
{{- if .enabled }}
{{- $own := printf "market=\"%s\"" (include "edgefare.market" $) }}
{{- $group := ($.Files.Get "rules/alerts.yaml" | replace "market=~\".+\"" $own | fromYaml).groups | first }}
{{- $disabled := .disabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "edgefare.metadata" (list $ "" .labels) }}
spec:
  groups:
    - name: {{ include "edgefare.name" $ }}
      rules:
        {{- range $group.rules }}
        {{- if not (has .alert $disabled) }}
        {{- list . | toYaml | nindent 8 }}
        {{- end }}
        {{- end }}
{{- end }}
{{- end }}

{{- if .Values.dashboards.enabled }}
{{- range $path, $_ := .Files.Glob "dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
{{ include "edgefare.metadata" (list $ (printf "-dashboard-%s" (base $path | trimSuffix ".json")) $.Values.dashboards.labels) }}
data:
  edgefare-{{ base $path }}: {{ $.Files.Get $path | toJson }}
{{- end }}
{{- end }}
