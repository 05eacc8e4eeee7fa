# What `cluster` and `job` share. Add no namePrefix and no generated Secret: Kustomize does not follow
# references inside Dask resources.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cluster.yaml
  - network-policy.yaml
images:
  - name: coreg-dask
    newName: coreg-dask  # where you pushed the image
    newTag: 0.2.0
