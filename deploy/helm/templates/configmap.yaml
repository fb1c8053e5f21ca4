apiVersion: v1
kind: ConfigMap
metadata: {{- include "keygate.metadata" (list . "") | nindent 2 }}
data: {{- dict "keygate.toml" (.Values.config | default "# The chart value `config` goes here.\n") | toYaml | nindent 2 }}
