{{/* Short enough for a suffix, and for the hash that a StatefulSet adds to its pods' labels. */}}
{{- define "keygate.fullname" -}}
{{- $name := contains "keygate" .Release.Name | ternary .Release.Name (print .Release.Name "-keygate") -}}
{{- .Values.fullnameOverride | default $name | trunc 46 | trimSuffix "-" -}}
{{- end }}

{{- define "keygate.labels" -}}
app.kubernetes.io/name: keygate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* An object's metadata, from (list $ SUFFIX) or (list $ SUFFIX EXTRA_LABELS). */}}
{{- define "keygate.metadata" -}}
{{- $root := first . -}}
{{- $labels := include "keygate.labels" $root | fromYaml -}}
{{- range slice . 2 }}{{ $labels = mergeOverwrite $labels (. | default dict) }}{{ end -}}
name: {{ include "keygate.fullname" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- toYaml $labels | nindent 2 }}
{{- end }}

{{/* Marks the pods that run keygate. A sidecar's pod has app.kubernetes.io labels of its own. */}}
{{- define "keygate.podLabels" -}}
keygate/instance: {{ include "keygate.fullname" . }}
{{- end }}

{{- define "keygate.opsLabels" -}}
keygate/ops: {{ include "keygate.fullname" . }}
{{- end }}

{{- define "keygate.redisLabels" -}}
keygate/redis: {{ include "keygate.fullname" . }}
{{- end }}

{{- define "keygate.backupLabels" -}}
keygate/backup: {{ include "keygate.fullname" . }}
{{- end }}

{{/* An `annotations` field, or nothing. */}}
{{- define "keygate.annotations" -}}
{{- with . }}annotations: {{- toYaml . | nindent 2 }}{{ end }}
{{- end }}

{{- define "keygate.image" -}}
{{- $image := .Values.image -}}
{{- $version := empty $image.digest | ternary (print ":" ($image.tag | default .Chart.AppVersion)) (print "@" $image.digest) -}}
image: {{ print $image.repository $version | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
{{- end }}

{{/* Empty for the namespace's default account. */}}
{{- define "keygate.serviceAccountName" -}}
{{- $account := .Values.serviceAccount -}}
{{ $account.name | default ($account.create | ternary (include "keygate.fullname" .) "") }}
{{- end }}

{{/* The fields of a pod's spec that the Deployment and the backup job share. */}}
{{- define "keygate.podSettings" -}}
automountServiceAccountToken: false
{{- with include "keygate.serviceAccountName" . }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- /* A Service named keygate would otherwise add KEYGATE_* variables. */}}
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
{{- with get $.Values $field }}{{ dict $field . | toYaml | nindent 0 }}{{ end }}
{{- end }}
{{- end }}

{{/* Empty for the embedded store. */}}
{{- define "keygate.redisUrl" -}}
{{- if .Values.redis.enabled -}}
redis://{{ include "keygate.fullname" . }}-redis:{{ .Values.redis.port }}
{{- else -}}
{{ .Values.store.url }}
{{- end -}}
{{- end }}

{{/* The listeners that get a Service, separated by spaces. */}}
{{- define "keygate.served" -}}
{{ eq .Values.mode "forward-auth" | ternary "forwardAuth" "proxy" }}{{ if .Values.admin.enabled }} admin{{ end }}
{{- end }}

{{/* http or https, from (list $ LISTENER). */}}
{{- define "keygate.scheme" -}}
{{ get (first .).Values.tls (last .) | empty | ternary "http" "https" }}
{{- end }}

{{/* A claim's spec, from values with size and storageClass. */}}
{{- define "keygate.claim" -}}
accessModes: [ReadWriteOnce]
resources:
  requests: { storage: {{ .size | quote }} }
{{- with .storageClass }}
storageClassName: {{ quote . }}
{{- end }}
{{- end }}

{{/* A claim that neither Helm, Argo CD nor Flux deletes, from (list $ SUFFIX PERSISTENCE_VALUES). */}}
{{- define "keygate.keptClaim" -}}
{{- $kept := dict
  "helm.sh/resource-policy" "keep"
  "argocd.argoproj.io/sync-options" "Prune=false,Delete=false"
  "kustomize.toolkit.fluxcd.io/prune" "disabled" -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "keygate.metadata" (initial .) | nindent 2 }}
  {{- include "keygate.annotations" (merge (dict) ((last .).annotations | default dict) $kept) | nindent 2 }}
spec: {{- include "keygate.claim" (last .) | nindent 2 }}
{{- end }}
