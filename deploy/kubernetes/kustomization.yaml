# Needs the Dask operator. Put your data on the volume, then:
#   kubectl apply -k deploy/kubernetes && kubectl apply -f deploy/kubernetes/job.yaml
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - storage.yaml
  - network-policy.yaml
  - cluster.yaml
  - autoscaler.yaml
