{{- if ne .Values.mode "sidecar" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keygate.metadata" (list . "") | nindent 2 }}
  {{- include "keygate.annotations" .Values.annotations | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
  {{- end }}
  strategy:
    {{- if include "keygate.redisUrl" . }}
    type: RollingUpdate
    rollingUpdate: { maxUnavailable: 0, maxSurge: 25% }
    {{- else }}
    {{- /* The old pod holds the store's lock until it exits. */}}
    type: Recreate
    {{- end }}
  selector:
    matchLabels: {{- include "keygate.podLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keygate.podLabels" . | nindent 8 }}
        {{- merge (dict) .Values.podLabels (include "keygate.labels" . | fromYaml) | toYaml | nindent 8 }}
      {{- $annotations := include "keygate.podAnnotations" . | fromYaml }}
      {{- if include "keygate.hasScratch" . }}
      {{- $_ := set $annotations "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes" "keygate-scratch" }}
      {{- end }}
      {{- include "keygate.annotations" (merge (dict) .Values.podAnnotations $annotations) | nindent 6 }}
    spec:
      {{- include "keygate.podSettings" . | nindent 6 }}
      {{- /* The last five seconds are for flushing usage and returning the lease. */}}
      terminationGracePeriodSeconds: {{ add .Values.drain.delaySeconds .Values.drain.timeoutSeconds 5 }}
      containers: {{- include "keygate.container" . | nindent 8 }}
      volumes: {{- include "keygate.volumes" . | nindent 8 }}
      {{- range $field := list "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $field }}{{ dict $field . | toYaml | nindent 6 }}{{ end }}
      {{- end }}
      {{- if not .Values.topologySpreadConstraints }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "keygate.podLabels" . | nindent 14 }}
      {{- end }}
{{- end }}
