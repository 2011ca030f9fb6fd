# One template for each service of market.yaml: a Deployment at zero replicas with the service's
# name in a label. The daemon makes a copy for each node, and sets that copy's CPU request.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gaming
  labels: {edgefare/service: gaming}
spec:
  replicas: 0
  selector:
    matchLabels: {app: gaming}
  template:
    metadata:
      labels: {app: gaming}
    spec:
      containers:
        - name: app
          image: nginxinc/nginx-unprivileged:1.28-alpine
          readinessProbe:
            httpGet: {path: /, port: 8080}
          resources:
            requests: {memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cameras
  labels: {edgefare/service: cameras}
spec:
  replicas: 0
  selector:
    matchLabels: {app: cameras}
  template:
    metadata:
      labels: {app: cameras}
    spec:
      containers:
        - name: app
          image: nginxinc/nginx-unprivileged:1.28-alpine
          readinessProbe:
            httpGet: {path: /, port: 8080}
          resources:
            requests: {memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ar-maps
  labels: {edgefare/service: ar-maps}
spec:
  replicas: 0
  selector:
    matchLabels: {app: ar-maps}
  template:
    metadata:
      labels: {app: ar-maps}
    spec:
      containers:
        - name: app
          image: nginxinc/nginx-unprivileged:1.28-alpine
          readinessProbe:
            httpGet: {path: /, port: 8080}
          resources:
            requests: {memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: robots
  labels: {edgefare/service: robots}
spec:
  replicas: 0
  selector:
    matchLabels: {app: robots}
  template:
    metadata:
      labels: {app: robots}
    spec:
      containers:
        - name: app
          image: nginxinc/nginx-unprivileged:1.28-alpine
          readinessProbe:
            httpGet: {path: /, port: 8080}
          resources:
            requests: {memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
# The copies keep the pod's labels, so a Service finds them all.
apiVersion: v1
kind: Service
metadata:
  name: gaming
spec:
  selector: {app: gaming}
  ports:
    - {port: 80, targetPort: 8080}
