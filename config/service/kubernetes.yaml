# Runs `watch` on Kubernetes. docs/guide/service.md says what to change first.
apiVersion: v1
kind: ConfigMap
metadata:
  name: beam-moments
data:
  watch.toml: |
    sources = ["orders"]
    brokers = "kafka:9092"
    window = "1m"
    json = true
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: beam-moments
spec:
  # A second replica would read the same records again. To use more cores, add --workers.
  replicas: 1
  # Otherwise a pod that fails to start could not be replaced by one with better settings.
  podManagementPolicy: Parallel
  serviceName: beam-moments
  selector:
    matchLabels: {app.kubernetes.io/name: beam-moments}
  template:
    metadata:
      labels: {app.kubernetes.io/name: beam-moments}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: watch
          # Built from docker/Dockerfile, and pushed to a registry of yours.
          image: registry.example.com/beam-moments:0.2.0
          args:
            - watch
            - --config=/etc/beam-moments/watch.toml
            - --state=/state/watch
            - --log-format=json
            - --host=0.0.0.0
            - --port=8080
          env:
            - name: BEAM_MOMENTS_TOKEN
              valueFrom:
                secretKeyRef: {name: beam-moments, key: token}
            # Kept with the state, so that only the first start compiles the sketches.
            - {name: NUMBA_CACHE_DIR, value: /state/compiled}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 5
            failureThreshold: 60
          # Not /healthz: a restart does nothing for brokers that are away.
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          # Nor here: one troubled topic fails /healthz, and the page is wanted most just then.
          readinessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/beam-moments, readOnly: true}
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: beam-moments}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: beam-moments
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: beam-moments}
  ports:
    - {name: http, port: 8080, targetPort: http}
