{{- $route := .Values.httpRoute }}
{{- if $route.enabled }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "keygate.metadata" (list . "") | nindent 2 }}
  {{- include "keygate.annotations" $route.annotations | nindent 2 }}
spec:
  parentRefs: {{- toYaml $route.parentRefs | nindent 4 }}
  {{- with $route.hostnames }}
  hostnames: {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- /* The API server's defaults are spelled out, or Argo CD shows the route as out of sync. */}}
    - matches:
        - path: { type: PathPrefix, value: / }
      backendRefs:
        - group: ""
          kind: Service
          name: {{ include "keygate.fullname" . }}
          port: {{ .Values.service.proxy.port }}
          weight: 1
{{- end }}
