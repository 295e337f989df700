# Serves examples/chat at http://localhost:8181, on RethinkDB, with its rules enforced.
services:
  gateway:
    build: .
    restart: unless-stopped
    stop_grace_period: 30s
    # Enough for max_connections, whatever the Docker engine's own default is.
    ulimits:
      nofile: 65536
    depends_on:
      - rethinkdb
    # Plain HTTP, so only on this machine. docs/deployment.md shows how to serve others, and
    # how to add functions.
    ports:
      - "127.0.0.1:8181:8181"
    environment:
      HZ_SECURE: "no"
      HZ_CONNECT: rethinkdb:28015
      HZ_PROJECT_NAME: chat
      HZ_SCHEMA_FILE: /app/schemas/chat.toml
      HZ_PRUNE_RULES: "yes"
      HZ_SERVE_STATIC: /app/dist
      HZ_PERMISSIONS: "yes"
      HZ_ALLOW_ANONYMOUS: "yes"
      HZ_ALLOW_PASSWORDS: "yes"
    volumes:
      - project:/project
      - ./schemas:/app/schemas:ro
      - ./examples/chat/dist:/app/dist:ro
    networks:
      - default
      - database

  rethinkdb:
    image: rethinkdb:2.4.4-bookworm-slim
    restart: unless-stopped
    command: ["rethinkdb", "--bind", "all", "--directory", "/data/rethinkdb_data", "--no-http-admin", "--no-update-check"]
    volumes:
      - data:/data
    networks:
      - database

volumes:
  project:
  data:

networks:
  database:
    internal: true
