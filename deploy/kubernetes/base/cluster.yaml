apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: coreg-dask
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: coreg-dask
          args:
            - dask
            - scheduler
            - --host=0.0.0.0
            - --port=8786
            - --dashboard-address=0.0.0.0:8787
            - --protocol=tls
            - --tls-ca-file=/etc/dask-tls/ca.crt
            - --tls-cert=/etc/dask-tls/tls.crt
            - --tls-key=/etc/dask-tls/tls.key
          env:
            - {name: HOME, value: /tmp}
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            # The operator cannot speak TLS, so it scales through the HTTP API. The dashboard's proxy is left out.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: >-
                ["distributed.http.scheduler.api", "distributed.http.scheduler.prometheus",
                "distributed.http.scheduler.info", "distributed.http.health", "distributed.http.statics"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 5
          livenessProbe: &liveness
            httpGet: {path: /health, port: http-dashboard}
            initialDelaySeconds: 30
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: {cpu: "500m", memory: "1Gi"}
            limits: {memory: "2Gi"}
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: tmp, mountPath: /tmp}
            - {name: tls, mountPath: /etc/dask-tls, readOnly: true}
      volumes: &volumes
        - name: tmp
          emptyDir: {}
        - name: tls
          secret: {secretName: coreg-dask-tls, defaultMode: 288}  # 0440
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: coreg-dask
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 2
    spec:
      automountServiceAccountToken: false
      securityContext: *pod-security
      containers:
        - name: worker
          image: coreg-dask
          args:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=2
            - --memory-limit=4GiB
            - --dashboard-address=0.0.0.0:8788
            - --tls-ca-file=/etc/dask-tls/ca.crt
            - --tls-cert=/etc/dask-tls/tls.crt
            - --tls-key=/etc/dask-tls/tls.key
          env:
            - {name: HOME, value: /tmp}
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - name: CLUSTER_NAME
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['dask.org/cluster-name']"}
            # The operator's own value would begin with tcp://.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://$(CLUSTER_NAME)-scheduler:8786"}
          envFrom:
            - secretRef: {name: coreg-dask-s3}
          ports:
            - {name: http-dashboard, containerPort: 8788, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 10
          livenessProbe: *liveness
          resources:
            requests: {cpu: "2", memory: "4608Mi"}
            limits: {memory: "4608Mi"}
          securityContext: *container-security
          volumeMounts: *mounts
      volumes: *volumes
