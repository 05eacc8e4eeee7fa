# One job, on a cluster of its own that is deleted when the job ends.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coreg-dask
resources:
  - ../base
  - job.yaml

# The DaskCluster serves only as the pattern for the job's, and is not applied.
patches:
  - target: {kind: DaskCluster}
    patch: |
      - {op: add, path: /metadata/annotations, value: {config.kubernetes.io/local-config: "true"}}

replacements:
  - source: {kind: DaskCluster, fieldPath: spec}
    targets:
      - {select: {kind: DaskJob}, fieldPaths: [spec.cluster.spec], options: {create: true}}
  - source: {kind: DaskJob, fieldPath: metadata.name}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: ["spec.cluster.spec.scheduler.service.selector.[dask.org/cluster-name]"]

  # The runner has a worker's image, keys and restrictions.
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec.securityContext}
    targets:
      - {select: {kind: DaskJob}, fieldPaths: [spec.job.spec.securityContext], options: {create: true}}
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec.volumes}
    targets:
      - {select: {kind: DaskJob}, fieldPaths: [spec.job.spec.volumes], options: {create: true}}
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec.containers.0.image}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec.containers.0.image, spec.job.spec.initContainers.0.image]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec.containers.0.env}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec.containers.0.env, spec.job.spec.initContainers.0.env]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec.containers.0.envFrom}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec.containers.0.envFrom]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec.containers.0.securityContext}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec.containers.0.securityContext, spec.job.spec.initContainers.0.securityContext]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.worker.spec.containers.0.volumeMounts}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec.containers.0.volumeMounts, spec.job.spec.initContainers.0.volumeMounts]
        options: {create: true}
