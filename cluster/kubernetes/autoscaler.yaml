# Optional: lets the operator grow and shrink the cluster with its work.
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: dcf
spec:
  cluster: dcf
  # dcf waits for a first worker before it sends any work, so the minimum cannot be 0.
  minimum: 1
  maximum: 32
