# Whoever reaches a Dask scheduler can run code on it. This admits only its own namespace,
# and the operator's.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dcf
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dcf
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
