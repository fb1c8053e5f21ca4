{{/*
The parts of a pod that runs keygate. A chart that depends on this one includes keygate.sidecar,
keygate.volumes, keygate.podLabels and keygate.podAnnotations, each with .Subcharts.keygate.
*/}}

{{/* An entry for initContainers. */}}
{{- define "keygate.sidecar" -}}
{{- if ne .Values.mode "sidecar" }}
{{- fail "keygate.sidecar needs mode: sidecar, or the chart also runs a gateway that the same Services select" }}
{{- end -}}
{{ include "keygate.container" . }}
  restartPolicy: Always
  {{- /* A sidecar gets SIGTERM only once its app is gone, but its hook runs with the app's. */}}
  lifecycle:
    preStop:
      exec: { command: [keygate, drain] }
{{- end }}

{{- define "keygate.container" -}}
{{- $ports := .Values.ports -}}
- name: keygate
  {{- include "keygate.image" . | nindent 2 }}
  args: [serve]
  env: {{- include "keygate.env" . | nindent 4 }}
  ports:
    {{- range append (include "keygate.served" . | splitList " ") "ops" }}
    - name: keygate-{{ eq . "forwardAuth" | ternary "auth" . }}
      containerPort: {{ get $ports . }}
    {{- end }}
  {{- /* /healthz does not depend on Redis, so an outage restarts nothing. */}}
  startupProbe:
    httpGet: { path: /healthz, port: {{ $ports.ops }} }
    periodSeconds: 1
    failureThreshold: 60
  livenessProbe:
    httpGet: { path: /healthz, port: {{ $ports.ops }} }
    timeoutSeconds: 5
  readinessProbe:
    httpGet: { path: /readyz, port: {{ $ports.ops }} }
    periodSeconds: 2
    timeoutSeconds: 2
  resources: {{- toYaml .Values.resources | nindent 4 }}
  securityContext: {{- toYaml .Values.securityContext | nindent 4 }}
  {{- /* No subPath: Kubernetes updates only whole volumes, and keygate rereads them. */}}
  volumeMounts:
    {{- range $name, $_ := include "keygate.files" . | fromYaml }}
    - name: keygate-{{ $name }}
      mountPath: /etc/keygate/{{ $name }}
      readOnly: true
    {{- end }}
    {{- if not (include "keygate.redisUrl" .) }}
    - name: keygate-data
      mountPath: /var/lib/keygate
    {{- else if include "keygate.hasScratch" . }}
    - name: keygate-scratch
      mountPath: /var/tmp/keygate
    {{- end }}
    {{- with .Values.extraVolumeMounts }}{{ toYaml . | nindent 4 }}{{ end }}
{{- end }}

{{/* Entries for volumes. */}}
{{- define "keygate.volumes" -}}
{{- $volumes := list -}}
{{- range $name, $source := include "keygate.files" . | fromYaml }}
{{- $volumes = append $volumes (set $source "name" (print "keygate-" $name)) }}
{{- end }}
{{- if not (include "keygate.redisUrl" .) }}
{{- $claim := .Values.persistence.existingClaim | default (include "keygate.fullname" .) }}
{{- $volumes = append $volumes (dict "name" "keygate-data" "persistentVolumeClaim" (dict "claimName" $claim)) }}
{{- else if include "keygate.hasScratch" . }}
{{- $volumes = append $volumes (dict "name" "keygate-scratch" "emptyDir" (dict)) }}
{{- end }}
{{- concat $volumes (.Values.extraVolumes | default list) | toYaml }}
{{- end }}

{{/* Whether `keygate restore -` needs a volume, to check a backup in before it writes to Redis. */}}
{{- define "keygate.hasScratch" -}}
{{- if and (include "keygate.redisUrl" .) .Values.admin.enabled }}true{{ end }}
{{- end }}

{{- define "keygate.podAnnotations" -}}
keygate/config: {{ .Values.restartOnConfigChange | ternary (sha256sum .Values.config) "live" | quote }}
{{- end }}

{{/* Each folder under /etc/keygate, and its volume source. */}}
{{- define "keygate.files" -}}
config:
  configMap: { name: {{ include "keygate.fullname" . }} }
{{- range $name, $secret := include "keygate.secrets" . | fromYaml }}
{{ kebabcase $name }}:
  secret:
    secretName: {{ $secret.name | quote }}
    items: [{ key: {{ $secret.key | quote }}, path: value }]
{{- end }}
{{- with .Values.store.tls }}
store-tls:
  secret: { secretName: {{ quote . }} }
{{- end }}
{{- range $listener := include "keygate.served" . | splitList " " }}
{{- with get $.Values.tls $listener }}
{{ $listener }}-tls:
  secret: { secretName: {{ quote . }} }
{{- end }}
{{- end }}
{{- end }}

{{/* Each name once, since Helm 4 refuses a repeated one. A secret and its _FILE twin count as one. */}}
{{- define "keygate.env" -}}
{{- $variables := include "keygate.variables" . | fromYaml -}}
{{- $extra := list -}}
{{- $seen := dict -}}
{{- range reverse (.Values.extraEnv | default list) }}
{{- $entry := . }}
{{- /* Kubernetes takes only text, and YAML reads 0.01 or true as something else. */}}
{{- if and (hasKey . "value") (not (kindIs "string" .value)) (not (kindIs "invalid" .value)) }}
{{- $entry = set (deepCopy .) "value" (toJson .value) }}
{{- end }}
{{- if not (hasKey $seen .name) }}{{ $extra = prepend $extra $entry }}{{ end }}
{{- $_ := set $seen .name true }}
{{- $variables = omit $variables .name (print .name "_FILE") }}
{{- end }}
{{- $env := list }}
{{- range $name, $value := $variables }}
{{- $env = append $env (dict "name" $name "value" (toString $value)) }}
{{- end }}
{{- concat $env $extra | toYaml }}
{{- end }}

{{/* Variables, not flags, so that commands run in the container find the same store and settings. */}}
{{- define "keygate.variables" -}}
{{- $ports := .Values.ports -}}
{{- $host := .Values.listenAddress -}}
KEYGATE_CONFIG: /etc/keygate/config/keygate.toml
KEYGATE_STORE: {{ include "keygate.redisUrl" . | default "/var/lib/keygate/store" | quote }}
{{- with .Values.upstream }}
KEYGATE_UPSTREAM: {{ quote . }}
{{- end }}
{{- if .Values.protectAll }}
KEYGATE_PROXY_PROTECT_ALL: "true"
{{- end }}
{{- if eq .Values.mode "forward-auth" }}
KEYGATE_LISTEN: "127.0.0.1:{{ $ports.proxy }}"
KEYGATE_FORWARD_AUTH_LISTEN: "{{ $host }}:{{ $ports.forwardAuth }}"
{{- with .Values.forwardAuth.body }}
KEYGATE_FORWARD_AUTH_BODY: {{ . }}
{{- end }}
{{- else }}
KEYGATE_LISTEN: "{{ $host }}:{{ $ports.proxy }}"
{{- end }}
{{- if .Values.admin.enabled }}
KEYGATE_ADMIN_LISTEN: "{{ $host }}:{{ $ports.admin }}"
KEYGATE_ADMIN_URL: {{ include "keygate.scheme" (list . "admin") }}://127.0.0.1:{{ $ports.admin }}
{{- else }}
KEYGATE_ADMIN_LISTEN: "off"
{{- end }}
{{- /* The kubelet probes the pod's address, not loopback. */}}
KEYGATE_OPS_LISTEN: "{{ $host }}:{{ $ports.ops }}"
KEYGATE_WORKERS: "{{ .Values.workers }}"
{{- if include "keygate.hasScratch" . }}
TMPDIR: /var/tmp/keygate
{{- end }}
KEYGATE_LOG_FORMAT: {{ .Values.logFormat }}
{{- /* A native sidecar is stopped after its app, when there is nothing left to accept for. */}}
KEYGATE_TIMEOUTS_DRAIN_DELAY: {{ eq .Values.mode "sidecar" | ternary 0 .Values.drain.delaySeconds }}s
KEYGATE_TIMEOUTS_DRAIN: {{ .Values.drain.timeoutSeconds }}s
{{- if .Values.store.tls }}
KEYGATE_STORE_CERT: /etc/keygate/store-tls/tls.crt
KEYGATE_STORE_KEY: /etc/keygate/store-tls/tls.key
{{- end }}
{{- with .Values.store.username }}
KEYGATE_STORE_USERNAME: {{ quote . }}
{{- end }}
{{- range $name, $_ := include "keygate.secrets" . | fromYaml }}
KEYGATE_{{ snakecase $name | upper }}{{ if ne $name "storeCa" }}_FILE{{ end }}: /etc/keygate/{{ kebabcase $name }}/value
{{- end }}
{{- range $listener := include "keygate.served" . | splitList " " }}
{{- if get $.Values.tls $listener }}
KEYGATE_{{ upper $listener }}_TLS_CERT: /etc/keygate/{{ $listener }}-tls/tls.crt
KEYGATE_{{ upper $listener }}_TLS_KEY: /etc/keygate/{{ $listener }}-tls/tls.key
{{- end }}
{{- end }}
{{- end }}

{{/* The single-value Secrets in use. Without an admin listener, a pod gets only the store's. */}}
{{- define "keygate.secrets" -}}
{{- range $name, $secret := merge (dict "storeCa" .Values.store.ca) .Values.secrets }}
{{- if and $secret.name (or $.Values.admin.enabled (hasPrefix "store" $name)) }}
{{ $name }}: {{ toJson $secret }}
{{- end }}
{{- end }}
{{- end }}
