{{- $backup := .Values.backup }}
{{- if $backup.enabled }}
{{- $name := include "keygate.fullname" . }}
{{- $admin := printf "%s://%s-admin.%s.svc:%d" (include "keygate.scheme" (list . "admin")) $name .Release.Namespace (int .Values.service.admin.port) }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- $metadata := include "keygate.metadata" (list . "-backup") | fromYaml }}
  {{- /* A CronJob's name has at most 52 characters. */}}
  {{- set $metadata "name" (trunc 52 $metadata.name) | toYaml | nindent 2 }}
spec:
  schedule: {{ quote $backup.schedule }}
  {{- with $backup.timeZone }}
  timeZone: {{ quote . }}
  {{- end }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 3
      {{- /* A job that never ends would keep all later ones from starting. */}}
      activeDeadlineSeconds: 3600
      template:
        metadata:
          labels: {{- include "keygate.backupLabels" . | nindent 12 }}
          {{- include "keygate.annotations" $backup.podAnnotations | nindent 10 }}
        spec:
          {{- include "keygate.podSettings" . | nindent 10 }}
          restartPolicy: Never
          containers:
            - name: backup
              {{- include "keygate.image" . | nindent 14 }}
              args:
                - backup
                - /var/backups/keygate
                - --keep={{ int $backup.keep }}
                - {{ print "--url=" ($backup.url | default $admin) | quote }}
              env:
                - { name: KEYGATE_OPERATOR_TOKEN_FILE, value: /etc/keygate/operator-token/value }
                {{- if $backup.ca.name }}
                - { name: KEYGATE_ADMIN_CA, value: /etc/keygate/admin-ca/value }
                {{- end }}
              resources: {{- toYaml $backup.resources | nindent 16 }}
              securityContext: {{- toYaml .Values.securityContext | nindent 16 }}
              volumeMounts:
                - { name: backups, mountPath: /var/backups/keygate }
                - { name: operator-token, mountPath: /etc/keygate/operator-token, readOnly: true }
                {{- if $backup.ca.name }}
                - { name: admin-ca, mountPath: /etc/keygate/admin-ca, readOnly: true }
                {{- end }}
          volumes:
            - name: backups
              persistentVolumeClaim:
                claimName: {{ $backup.persistence.existingClaim | default (print $name "-backup") | quote }}
            - name: operator-token
              {{- get (include "keygate.files" . | fromYaml) "operator-token" | toYaml | nindent 14 }}
            {{- if $backup.ca.name }}
            - name: admin-ca
              secret:
                secretName: {{ quote $backup.ca.name }}
                items: [{ key: {{ quote $backup.ca.key }}, path: value }]
            {{- end }}
{{- if not $backup.persistence.existingClaim }}
---
{{ include "keygate.keptClaim" (list . "-backup" $backup.persistence) }}
{{- end }}
{{- end }}
