{{- /* Refuses values that would install and then misbehave. Renders nothing. */}}
{{- $values := .Values }}

{{- if not $values.image.repository }}
{{- fail "set image.repository: no keygate image is published, so build the Dockerfile and push it to your own registry" }}
{{- end }}

{{- if not (regexMatch "^[a-z][-a-z0-9]*$" (include "keygate.fullname" .)) }}
{{- fail "set fullnameOverride: a Service's name must start with a letter and have no dots, so the release's name cannot be used" }}
{{- end }}

{{- if eq $values.mode "forward-auth" }}
{{- if not (or $values.forwardAuth.body (contains "forward_auth" $values.config)) }}
{{- fail "set forwardAuth.body to sent if your proxy sends request bodies along, or to unchecked to accept that keygate cannot check them for other tenants' ids" }}
{{- end }}
{{- if and $values.networkPolicy.enabled (not $values.networkPolicy.forwardAuthFrom) }}
{{- fail "set networkPolicy.forwardAuthFrom to your proxy's pods: the forward-auth listener believes what it is told of a client" }}
{{- end }}
{{- if or $values.httpRoute.enabled $values.ingress.enabled $values.tls.proxy }}
{{- fail "httpRoute, ingress and tls.proxy are for traffic that keygate carries; in forward-auth mode, route to your own Service" }}
{{- end }}
{{- else if $values.forwardAuth.body }}
{{- fail "forwardAuth.body needs mode: forward-auth" }}
{{- else if not (or $values.upstream (contains "upstreams" $values.config)) }}
{{- fail "set upstream to the URL of the service to protect, or give config an [upstreams.NAME] table" }}
{{- end }}

{{- if not (include "keygate.redisUrl" .) }}
{{- $remedy := "set store.url to a Redis, or redis.enabled=true to try one out" }}
{{- if eq $values.mode "sidecar" }}
{{- fail (print "sidecars need Redis: on the embedded store each pod would have keys of its own; " $remedy) }}
{{- end }}
{{- if or $values.autoscaling.enabled (gt (int $values.replicas) 1) }}
{{- fail (print "several replicas need Redis: the embedded store serves one process, so the others would not see its keys or revocations; " $remedy) }}
{{- end }}
{{- if not $values.admin.enabled }}
{{- fail (print "admin.enabled=false needs Redis: nothing else can put keys into an embedded store; " $remedy) }}
{{- end }}
{{- end }}

{{- if and $values.redis.enabled $values.store.url }}
{{- fail "set store.url or redis.enabled, not both" }}
{{- end }}

{{- if and $values.redis.enabled (not $values.secrets.storePassword.name) }}
{{- fail "redis.enabled needs secrets.storePassword.name: whoever can write to Redis can make keys" }}
{{- end }}

{{- if regexMatch "://[^/]*:[^/]*@" $values.store.url }}
{{- fail "store.url holds a password, which anyone who can read the pod would see; use store.username and secrets.storePassword" }}
{{- end }}

{{- if and $values.monitoring.serviceMonitor $values.monitoring.podMonitor }}
{{- fail "set monitoring.serviceMonitor or monitoring.podMonitor, not both: each pod would be counted twice" }}
{{- end }}

{{- if gt (int $values.autoscaling.minReplicas) (int $values.autoscaling.maxReplicas) }}
{{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas" }}
{{- end }}

{{- $ports := eq $values.mode "forward-auth" | ternary $values.ports (omit $values.ports "forwardAuth") }}
{{- if lt (values $ports | toStrings | uniq | len) (len $ports) }}
{{- fail (print "ports." (keys $ports | sortAlpha | join ", ports.") " must differ") }}
{{- end }}

{{- if and $values.httpRoute.enabled (not $values.httpRoute.parentRefs) }}
{{- fail "set httpRoute.parentRefs to the Gateway that the route attaches to" }}
{{- end }}

{{- range $name, $service := $values.service }}
{{- if and $service.loadBalancerSourceRanges (ne $service.type "LoadBalancer") }}
{{- fail (printf "service.%s.loadBalancerSourceRanges needs type: LoadBalancer; use networkPolicy for other types" $name) }}
{{- end }}
{{- if and $service.externalTrafficPolicy (eq $service.type "ClusterIP") }}
{{- fail (printf "service.%s.externalTrafficPolicy needs type: LoadBalancer or NodePort" $name) }}
{{- end }}
{{- end }}

{{- if and $values.backup.enabled (not (and $values.admin.enabled $values.secrets.operatorToken.name)) }}
{{- fail "backup.enabled needs admin.enabled and secrets.operatorToken.name: the job asks the admin listener, as the operator" }}
{{- end }}
