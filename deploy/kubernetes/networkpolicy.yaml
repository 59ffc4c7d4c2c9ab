# Dask runs any code that it is sent, and the operator offers no TLS. This admits only the job's own pods and the operator.
# It has no effect unless your cluster's network plugin enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: arc2lake
spec:
  podSelector: &own
    matchLabels:
      dask.org/cluster-name: arc2lake
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *own
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator  # change this to the operator's namespace
