# A mesh of three: docker compose -f deploy/compose.yaml up --build --detach
# `a` founds it and leaves an invitation in a volume. `b` and `c` use that on their first start.

x-node: &node
  build:
    context: ..
    dockerfile: deploy/Dockerfile
    args: [BASE, BUILDER]
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  a:
    <<: *node
    entrypoint: [sh, -ec]
    command:
      - |
        meshnode init --name a
        test -s /invitation/token || meshnode invite --address a:7618 --uses 2 > /invitation/token
        exec meshnode up
    volumes: ["a:/data", "invitation:/invitation"]

  b:
    <<: *node
    depends_on: {a: {condition: service_healthy}}
    environment: {NODE_NAME: b, JOIN_TOKEN_FILE: /invitation/token}
    volumes: ["b:/data", "invitation:/invitation:ro"]

  c:
    <<: *node
    depends_on: {a: {condition: service_healthy}}
    environment: {NODE_NAME: c, JOIN_TOKEN_FILE: /invitation/token, MESHNODE_PEERS: "b:7618"}
    volumes: ["c:/data", "invitation:/invitation:ro"]

volumes:
  a:
  b:
  c:
  invitation:
