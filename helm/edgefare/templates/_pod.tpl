{{/* What the daemon's pod and the archive's have in common. Lists come last, so that each can add to them. */}}
{{- define "edgefare.pod" -}}
{{- $name := include "edgefare.name" . -}}
{{- $kafka := .Values.kafka -}}
{{- $secrets := or $kafka.tls.caSecret $kafka.tls.clientSecret $kafka.sasl.secret -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- range $key := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $.Values $key }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
volumes:
  - name: settings
    configMap: {name: {{ $name }}-settings}
  - name: market
    configMap:
      name: {{ .Values.market.existingConfigMap | default (printf "%s-market" $name) | quote }}
  {{- if $secrets }}
  - name: kafka
    projected:
      defaultMode: 0440
      sources:
        {{- with $kafka.tls.caSecret }}
        - secret:
            name: {{ quote . }}
            items: [{key: {{ quote $kafka.tls.caKey }}, path: ca.crt}]
        {{- end }}
        {{- with $kafka.tls.clientSecret }}
        - secret:
            name: {{ quote . }}
            items:
              - {key: {{ quote $kafka.tls.certKey }}, path: user.crt}
              - {key: {{ quote $kafka.tls.keyKey }}, path: user.key}
        {{- end }}
        {{- with $kafka.sasl.secret }}
        - secret:
            name: {{ quote . }}
            items: [{key: {{ quote $kafka.sasl.passwordKey }}, path: password}]
        {{- end }}
  {{- end }}
  - name: tmp
    emptyDir: {sizeLimit: 256Mi}
{{- end }}

{{- define "edgefare.container" -}}
{{- $kafka := .Values.kafka -}}
{{- $secrets := or $kafka.tls.caSecret $kafka.tls.clientSecret $kafka.sasl.secret -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
env:
  # A variable, so that `edgefare doctor` and `edgefare control` work in the pod too.
  - {name: EDGEFARE_CONFIG, value: /etc/edgefare/settings/settings.json}
resources: {{ toJson .Values.resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
volumeMounts:
  - {name: settings, mountPath: /etc/edgefare/settings, readOnly: true}
  - {name: market, mountPath: /etc/edgefare/market, readOnly: true}
  {{- if $secrets }}
  - {name: kafka, mountPath: /etc/edgefare/kafka, readOnly: true}
  {{- end }}
  - {name: tmp, mountPath: /tmp}
{{- end }}
