{{- if .Values.serviceAccount.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata := include "keygate.metadata" (list . "") | fromYaml }}
  {{- set $metadata "name" (include "keygate.serviceAccountName" .) | toYaml | nindent 2 }}
  {{- include "keygate.annotations" .Values.serviceAccount.annotations | nindent 2 }}
automountServiceAccountToken: false
{{- end }}
