# One quarter from the public archive into your bucket, on a cluster that the Dask operator makes and removes.
# Push the image of ../docker to your registry, name it and your bucket below, and then:
#   kubectl create secret generic lake-keys --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl apply -f networkpolicy.yaml -f daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: arc2lake
spec:
  job:
    spec:
      restartPolicy: Never  # the operator removes the workers only when this pod has ended
      containers:
        - name: job
          image: &image arc2lake:0.3.0
          command: [sh, -c]
          # Each attempt resumes. Exit code 3 is a finished run with rejected files or failed stars.
          args:
            - |
              for attempt in 1 2 3; do
                arc2lake run mast --quarters 9 --lake s3://my-bucket/kepler.zarr --scheduler "$DASK_SCHEDULER_ADDRESS"
                case $? in 0|3) exit 0;; esac
              done
              exit 1
          env:
            # The operator starts this pod without waiting for the scheduler's, which may first need a new node.
            - {name: ARC2LAKE_RETRY_SECONDS, value: "600"}
          envFrom: &keys
            - secretRef:
                name: lake-keys
          resources: &resources
            requests: {cpu: "1", memory: 1500Mi}
            limits: {memory: 1500Mi}
  cluster:
    spec:
      worker:
        replicas: 32
        spec:
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 1500MiB]
              envFrom: *keys
              resources: *resources
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              resources: *resources
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: arc2lake
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
