# The nightly pipeline, on the cluster of daskcluster.yaml. Replace the image, give
# `input` and `out` s3:// URLs in your copy of pipelines/nightly.toml, and store that with
#   kubectl create configmap dcf-nightly --from-file=nightly.toml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dcf-nightly
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A repeat resumes. Exit code 2 is bad input, which no repeat mends.
      backoffLimit: 3
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {containerName: dcf, operator: In, values: [2]}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: dcf
              image: dcf:0.3.0
              args:
                - dcf
                - run
                - /etc/dcf/nightly.toml
                - --scheduler=tcp://dcf-scheduler:8786
                - --timeout=300
              volumeMounts:
                - {name: pipeline, mountPath: /etc/dcf, readOnly: true}
              envFrom:
                - secretRef: {name: dcf-storage}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
          volumes:
            - name: pipeline
              configMap: {name: dcf-nightly}
