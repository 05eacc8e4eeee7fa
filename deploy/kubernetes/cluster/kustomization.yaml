# A standing cluster that grows and shrinks with its work.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coreg-dask
resources:
  - ../base
  - autoscaler.yaml
