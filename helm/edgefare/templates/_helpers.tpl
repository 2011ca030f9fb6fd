{{/* The market's name: of its Lease, on its Deployments and in its metrics. */}}
{{- define "edgefare.market" -}}
{{ .Release.Name | replace "." "-" }}
{{- end }}

{{- define "edgefare.name" -}}
{{- $market := include "edgefare.market" . -}}
{{ hasPrefix "edgefare" $market | ternary $market (printf "edgefare-%s" $market) }}
{{- end }}

{{- define "edgefare.selector" -}}
app.kubernetes.io/name: edgefare
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "edgefare.labels" -}}
{{ include "edgefare.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes the root, a suffix for the name, and more labels. */}}
{{- define "edgefare.metadata" -}}
{{- $root := index . 0 -}}
metadata:
  name: {{ include "edgefare.name" $root }}{{ index . 1 }}
  namespace: {{ $root.Release.Namespace | quote }}
  labels:
    {{- merge (include "edgefare.labels" $root | fromYaml) (index . 2) | toYaml | nindent 4 }}
{{- end }}

{{/* Paths are relative to the settings file. */}}
{{- define "edgefare.settings" -}}
{{- $kafka := .Values.kafka -}}
{{- $market := include "edgefare.market" . -}}
{{- $own := dict "version" 1 "name" $market "namespace" .Release.Namespace -}}
{{- $_ := set $own "market_file" (printf "../market/%s" .Values.market.key) -}}
{{- $_ := set $own "kafka_servers" (required "kafka.servers: give Kafka's host:port" $kafka.servers) -}}
{{- $_ := set $own "topic_prefix" ($kafka.topicPrefix | default $market) -}}
{{- if or $kafka.tls.enabled $kafka.tls.caSecret $kafka.tls.clientSecret -}}
  {{- $_ := set $own "kafka_tls" true -}}
{{- end -}}
{{- if $kafka.tls.caSecret -}}
  {{- $_ := set $own "kafka_ca_file" "../kafka/ca.crt" -}}
{{- end -}}
{{- if $kafka.tls.clientSecret -}}
  {{- $_ := set $own "kafka_cert_file" "../kafka/user.crt" -}}
  {{- $_ := set $own "kafka_key_file" "../kafka/user.key" -}}
{{- end -}}
{{- if $kafka.sasl.secret -}}
  {{- $_ := set $own "kafka_sasl_mechanism" $kafka.sasl.mechanism -}}
  {{- $_ := set $own "kafka_username" ($kafka.sasl.username | default $kafka.sasl.secret) -}}
  {{- $_ := set $own "kafka_password_file" "../kafka/password" -}}
{{- end -}}
{{- merge $own .Values.settings (dict "http_host" "0.0.0.0") | toPrettyJson -}}
{{- end }}
