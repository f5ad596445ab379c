apiVersion: v1
kind: Namespace
metadata:
  name: hydrodask
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Room for the autoscaler's maximum, the scheduler and one job.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: hydrodask
  namespace: hydrodask
spec:
  hard:
    limits.cpu: "24"
    limits.memory: 96Gi
    services.loadbalancers: "0"
    services.nodeports: "0"
