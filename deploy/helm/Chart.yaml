apiVersion: v2
name: keygate
description: An API key gateway, in front of a Service, as a sidecar in its pods, or behind an ingress controller
type: application
version: 0.1.0
appVersion: 0.1.0
# The first release with native sidecars on by default.
kubeVersion: ">=1.29.0-0"
keywords: [api-keys, gateway, sidecar]
