apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: hydrodask
  namespace: hydrodask
spec:
  cluster: hydrodask
  # A run checks the workers before it submits tasks, so it would wait in vain for a first one.
  minimum: 1
  maximum: 20
