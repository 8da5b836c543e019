# A standing cluster for the Dask operator. In the same namespace it is tcp://dcf-scheduler:8786.
# Replace the image by your build of cluster/Dockerfile, and make the Secret `dcf-storage` with
# the AWS_* variables for your bucket. Apply networkpolicy.yaml too.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dcf
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: dcf:0.3.0
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dcf
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: dcf:0.3.0
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GB]
          envFrom:
            - secretRef: {name: dcf-storage}
          resources:
            requests: {cpu: "1", memory: 2560Mi}
            limits: {memory: 2560Mi}
