apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: coreg-dask
spec:
  cluster: coreg-dask
  minimum: 1
  maximum: 16
