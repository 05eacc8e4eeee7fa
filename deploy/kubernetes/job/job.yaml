apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: coreg-dask-job
spec:
  job:
    spec:
      # The job's cluster is deleted only once this pod has ended.
      restartPolicy: Never
      automountServiceAccountToken: false
      # The runner starts with the cluster, and would give up on a scheduler that is not there yet.
      initContainers:
        - name: wait-for-scheduler
          args:
            - python
            - -c
            - |
              import distributed
              keys = {"tls_client_cert": "/etc/dask-tls/tls.crt", "tls_client_key": "/etc/dask-tls/tls.key"}
              security = distributed.Security(tls_ca_file="/etc/dask-tls/ca.crt", **keys)
              distributed.Client(security=security, timeout=600).close()
          resources:
            requests: {cpu: "100m", memory: "256Mi"}
            limits: {memory: "512Mi"}
      containers:
        - name: runner
          args:
            - coreg-dask
            - demo
            - --out=s3://coreg/demo
            - --tls-ca-file=/etc/dask-tls/ca.crt
            - --tls-cert=/etc/dask-tls/tls.crt
            - --tls-key=/etc/dask-tls/tls.key
          resources:
            requests: {cpu: "500m", memory: "2Gi"}
            limits: {memory: "4Gi"}
