{{- range $listener := include "keygate.served" . | splitList " " }}
{{- $service := get $.Values.service $listener }}
{{- $scheme := include "keygate.scheme" (list $ $listener) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "keygate.metadata" (list $ (eq $listener "proxy" | ternary "" (print "-" (kebabcase $listener)))) | nindent 2 }}
  {{- include "keygate.annotations" $service.annotations | nindent 2 }}
spec:
  type: {{ $service.type }}
  {{- with $service.externalTrafficPolicy }}
  externalTrafficPolicy: {{ . }}
  {{- end }}
  {{- with $service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{- toYaml . | nindent 4 }}
  {{- end }}
  selector: {{- include "keygate.podLabels" $ | nindent 4 }}
  ports:
    - name: {{ $scheme }}
      appProtocol: {{ $service.appProtocol | default $scheme | quote }}
      port: {{ $service.port }}
      {{- /* A number: older Kubernetes releases do not resolve a native sidecar's port names. */}}
      targetPort: {{ get $.Values.ports $listener }}
{{- end }}

{{- /* For Prometheus, and for services that fetch the keys that verify assertions. */}}
{{- $signs := or (contains "assertion" .Values.config) (contains "KEYGATE_ASSERTION_" (toJson .Values.extraEnv)) }}
{{- if or .Values.monitoring.serviceMonitor $signs }}
{{- $ops := include "keygate.opsLabels" . | fromYaml }}
---
apiVersion: v1
kind: Service
metadata: {{- include "keygate.metadata" (list . "-ops" $ops) | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- include "keygate.podLabels" . | nindent 4 }}
  ports:
    - name: ops
      port: {{ .Values.ports.ops }}
      targetPort: {{ .Values.ports.ops }}
{{- end }}
