apiVersion: v1
kind: Namespace
metadata:
  name: edgealloc
  labels: {pod-security.kubernetes.io/enforce: restricted}
