# Three workers and two servers of one app. ../deploying.md says what to change.
apiVersion: v1
kind: ConfigMap
metadata:
  name: visitors
data:
  app.toml: |
    bootstrap = "kafka:9092"
    topic = "clicks"
    output = "visitors"
    # A pod needs this much and about 550 MB more.
    memory = "1GB"
    state_dir = "/var/lib/bottomk"
    log_format = "json"
    # So that workers go on when a deployment adds a counter, and when that is rolled back.
    keep_counters = true

    [counters.visitors]
    key = "user.id"
    group_by = "country"
    window = "1h"
    retain = "35d"
---
# Its volumes outlive its pods, so a worker that restarts reads only the state that is new.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: visitors-worker
spec:
  replicas: 3
  serviceName: visitors-worker
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: visitors-worker}
  template:
    metadata:
      labels: {app: visitors-worker}
    spec:
      automountServiceAccountToken: false
      # bottomk reads BOTTOMK_* variables, and Kubernetes would set some for each Service.
      enableServiceLinks: false
      # A worker waits up to 20 s for Kafka to take its last commit.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: bottomk:latest
          imagePullPolicy: IfNotPresent
          args: [run, --config, /etc/bottomk/app.toml, --metrics, "0.0.0.0:9464"]
          envFrom:
            - secretRef: {name: visitors-kafka, optional: true}
          ports:
            - {name: http, containerPort: 9464}
          # On another kind of CPU than built the image, a start first compiles the kernels.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1600M}
            limits: {memory: 1600M}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/bottomk, readOnly: true}
            - {name: state, mountPath: /var/lib/bottomk}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: visitors}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: visitors-worker
spec:
  clusterIP: None
  selector: {app: visitors-worker}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: visitors-server
spec:
  replicas: 2
  selector:
    matchLabels: {app: visitors-server}
  template:
    metadata:
      labels: {app: visitors-server}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: bottomk:latest
          imagePullPolicy: IfNotPresent
          args:
            - serve
            - --config=/etc/bottomk/app.toml
            - --listen=0.0.0.0:9465
            - --token-file=/etc/bottomk-token/token
          envFrom:
            - secretRef: {name: visitors-kafka, optional: true}
          ports:
            - {name: http, containerPort: 9465}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1600M}
            limits: {memory: 1600M}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/bottomk, readOnly: true}
            - {name: token, mountPath: /etc/bottomk-token, readOnly: true}
            - {name: state, mountPath: /var/lib/bottomk}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: visitors}}
        - {name: token, secret: {secretName: visitors-token}}
        - {name: state, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: visitors-server
spec:
  selector: {app: visitors-server}
  ports:
    - {name: http, port: 9465, targetPort: http}
