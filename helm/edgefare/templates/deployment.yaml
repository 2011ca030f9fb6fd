{{- $name := include "edgefare.name" . }}
{{- $kafka := .Values.kafka }}
{{- $secrets := or $kafka.tls.caSecret $kafka.tls.clientSecret $kafka.sasl.secret }}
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
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "edgefare.selector" . | nindent 14 }}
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
      containers:
        - name: edgefare
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run]
          env:
            # A variable, so that `edgefare doctor` and `edgefare control` work in the pod too.
            - {name: EDGEFARE_CONFIG, value: /etc/edgefare/settings/settings.json}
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
