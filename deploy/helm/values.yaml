# gateway: a Deployment of its own.
# sidecar: no Deployment; your chart includes the container in its pods (see examples/sidecar).
# forward-auth: a Deployment that carries no traffic, and answers your ingress controller's questions.
mode: gateway

# Required. No image is published: build the repository's Dockerfile and push it.
image:
  repository: ""
  # The chart's appVersion when empty.
  tag: ""
  # Takes the tag's place.
  digest: ""
  pullPolicy: IfNotPresent

# The service to protect, such as http://orders:8000. Required unless `config` has upstreams, or the
# mode is forward-auth.
upstream: ""
# true: every path needs a valid key, with no routes to write.
protectAll: false

forwardAuth:
  # Required in forward-auth mode. "sent": your proxy sends request bodies along, and keygate checks
  # them for other tenants' ids. "unchecked": it does not, and you accept that.
  body: ""

# The text of keygate.toml (`--set-file config=keygate.toml`). The chart's own values win over it.
config: ""
# false: running pods pick up the live settings, and the rest wait for the next restart.
restartOnConfigChange: true

# Without a CPU limit, keygate's own default is a thread for each of the node's cores.
workers: 2
logFormat: json

# "[::]" on an IPv6 or dual-stack cluster.
listenAddress: 0.0.0.0
ports:
  proxy: 8080
  admin: 8081
  ops: 8082
  forwardAuth: 8083

admin:
  # false: no admin listener, Service or credentials; another release manages the same Redis.
  enabled: true

store:
  # An external Redis, without its password. With neither this nor redis.enabled, one replica
  # keeps the keys on a volume.
  url: ""
  username: ""
  # An existing Secret with the roots for a rediss:// URL.
  ca: { name: "", key: ca.crt }
  # An existing kubernetes.io/tls Secret, for a Redis that wants a client certificate.
  tls: ""

# Existing Secrets, each mounted as a file. The chart creates none.
secrets:
  operatorToken: { name: "", key: operator-token }
  storePassword: { name: "", key: store-password }
  storeSentinelPassword: { name: "", key: store-sentinel-password }
  sealingKey: { name: "", key: sealing-key }
  sealingKeyPrevious: { name: "", key: sealing-key-previous }

# Existing Secrets of type kubernetes.io/tls. A renewed certificate needs no restart.
tls:
  proxy: ""
  admin: ""

# The embedded store's volume. It outlives the release.
persistence:
  existingClaim: ""
  size: 1Gi
  storageClass: ""
  annotations: {}

# A CronJob that fetches a backup from the admin listener. Needs secrets.operatorToken.
backup:
  enabled: false
  schedule: "17 3 * * *"
  # Such as Europe/Paris. The cluster's when empty.
  timeZone: ""
  # How many files to keep. The oldest goes only once a new one is whole.
  keep: 14
  # With tls.admin: a name in its certificate that reaches the admin Service, if that Service's own
  # name is not one, and an existing Secret with the roots to trust.
  url: ""
  ca: { name: "", key: ca.crt }
  # The files' volume. It outlives the release.
  persistence: { existingClaim: "", size: 1Gi, storageClass: "", annotations: {} }
  podAnnotations: {}
  resources:
    requests: { cpu: 50m, memory: 32Mi }
    limits: { memory: 128Mi }

# One persistent Redis with no failover, for trying keygate out. Needs secrets.storePassword.
redis:
  enabled: false
  image: docker.io/library/redis:7-alpine
  port: 6379
  size: 1Gi
  storageClass: ""
  # Half of the memory limit, since rewriting its log can take as much again.
  maxmemory: 256mb
  resources:
    requests: { cpu: 50m, memory: 64Mi }
    limits: { memory: 512Mi }

# Each also takes `externalTrafficPolicy`, `loadBalancerSourceRanges` and `appProtocol`. The last is
# http, or https with `tls`; for gRPC through a Gateway, set it to kubernetes.io/h2c.
service:
  proxy: { type: ClusterIP, port: 80, annotations: {} }
  admin: { type: ClusterIP, port: 8081, annotations: {} }
  forwardAuth: { type: ClusterIP, port: 8083, annotations: {} }

# A Gateway API route that sends every path to the proxy Service.
httpRoute:
  enabled: false
  # The Gateways to attach to, such as [{ name: public, namespace: gateways }].
  parentRefs: []
  hostnames: []
  annotations: {}

# An Ingress that does the same.
ingress:
  enabled: false
  className: ""
  # Names, such as [api.example.com]. Empty matches any.
  hosts: []
  # As in an Ingress: [{ secretName: api-tls, hosts: [api.example.com] }].
  tls: []
  annotations: {}

networkPolicy:
  enabled: false
  # Lists of NetworkPolicy peers. Empty, the proxy and ops ports admit everyone and the admin port
  # no one, which still leaves `kubectl port-forward`.
  proxyFrom: []
  adminFrom: []
  opsFrom: []
  # Required in forward-auth mode: your proxy's pods.
  forwardAuthFrom: []
  # Egress rules. With any, all else but DNS and the chart's Redis is closed.
  egress: []

monitoring:
  # For the Prometheus Operator; choose one of the two monitors.
  serviceMonitor: false
  podMonitor: false
  interval: 30s
  # The alerts cover every keygate that a Prometheus scrapes, so one release is enough.
  prometheusRule: false
  # What your Prometheus selects monitors and rules by.
  labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: false
  dashboardLabels:
    grafana_dashboard: "1"

# keygate reads the memory limit, and stays under it.
resources:
  requests: { cpu: 250m, memory: 128Mi }
  limits: { memory: 768Mi }

securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: { drop: [ALL] }
  seccompProfile: { type: RuntimeDefault }

drain:
  # How long a stopping gateway keeps accepting, while its address leaves the load balancers.
  delaySeconds: 5
  # Then, how long open requests may take.
  timeoutSeconds: 20

# An entry replaces the chart's variable of the same name.
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
fullnameOverride: ""

# The rest is for the chart's own Deployment. A sidecar's pod is yours.

# More than one needs Redis.
replicas: 1

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  # A percentage of resources.requests.cpu.
  targetCPUUtilization: 70

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

podSecurityContext:
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch

# keygate calls no Kubernetes API, so no token is mounted. A mesh or a cloud uses the name as identity.
serviceAccount:
  create: false
  # When empty: the release's name if it is created, or else the namespace's default account.
  name: ""
  annotations: {}

# On the Deployment.
annotations: {}
imagePullSecrets: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# When empty, replicas prefer different nodes.
topologySpreadConstraints: []
