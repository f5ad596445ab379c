apiVersion: v1
kind: ConfigMap
metadata:
  name: learn
  namespace: hydrodask
data:
  learn.toml: |
    [cluster]
    scheduler = "tcp://hydrodask-scheduler:8786"
    scratch = "/data"
    timeout = 900
---
apiVersion: batch/v1
kind: Job
metadata:
  name: learn
  namespace: hydrodask
spec:
  # A retry resumes from the finished chunks. Exit code 2 is a mistake that no retry mends.
  backoffLimit: 3
  podFailurePolicy:
    rules:
      - action: FailJob
        onExitCodes: {operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: learn
          image: hydrodask:0.1.0
          args: [hydrodask, learn, /data/particles.zarr, --out, /data/run, --config, /config/learn.toml]
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: data}
        - name: config
          configMap: {name: learn}
        - name: tmp
          emptyDir: {}
