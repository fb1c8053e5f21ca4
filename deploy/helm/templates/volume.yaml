{{- if not (or (include "keygate.redisUrl" .) .Values.persistence.existingClaim) }}
{{ include "keygate.keptClaim" (list . "" .Values.persistence) }}
{{- end }}
