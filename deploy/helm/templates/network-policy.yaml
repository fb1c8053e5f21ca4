{{- $policy := .Values.networkPolicy }}
{{- if $policy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "keygate.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "keygate.podLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    {{- range $listener := append (include "keygate.served" . | splitList " ") "ops" }}
    {{- $peers := get $policy (print $listener "From") }}
    {{- if and (eq $listener "admin") $.Values.backup.enabled }}
    {{- $job := dict "podSelector" (dict "matchLabels" (include "keygate.backupLabels" $ | fromYaml)) }}
    {{- $peers = append ($peers | default list) $job }}
    {{- end }}
    {{- if or $peers (ne $listener "admin") }}
    - ports: [{ port: {{ get $.Values.ports $listener }} }]
      {{- with $peers }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
    {{- end }}
  {{- if $policy.egress }}
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    {{- if .Values.redis.enabled }}
    - ports: [{ port: {{ .Values.redis.port }} }]
      to:
        - podSelector:
            matchLabels: {{- include "keygate.redisLabels" . | nindent 14 }}
    {{- end }}
    {{- toYaml $policy.egress | nindent 4 }}
  {{- end }}
{{- end }}
