{{- $monitoring := .Values.monitoring }}

{{- if $monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "keygate.metadata" (list . "" $monitoring.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "keygate.opsLabels" . | nindent 6 }}
  endpoints:
    - port: ops
      interval: {{ $monitoring.interval }}
{{- end }}

{{- if $monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "keygate.metadata" (list . "" $monitoring.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "keygate.podLabels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: keygate-ops
      interval: {{ $monitoring.interval }}
{{- end }}

{{- if $monitoring.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "keygate.metadata" (list . "" $monitoring.labels) | nindent 2 }}
spec: {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}

{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "keygate.metadata" (list . "-dashboard" $monitoring.dashboardLabels) | nindent 2 }}
data:
  keygate.json: | {{- .Files.Get "monitoring/dashboard.json" | nindent 4 }}
{{- end }}
