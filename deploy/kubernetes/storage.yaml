# Every pod reads and writes the same stores, so name a storage class that offers ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: data
  namespace: hydrodask
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
