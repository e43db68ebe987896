# The secured service beside a simulated PLC, all on this computer's loopback. See docs/how-to/run-the-service.md.
#
#   docker compose run --rm agent cert site.toml
#   docker compose run --rm agent user site.toml ann --role engineer
#   docker compose up
#   docker compose exec agent bumpless trust site.toml    # once your client has tried to connect
services:
  simulator:
    build: .
    command: ["plc", "plant.toml"]
    network_mode: host
    volumes:
      - ./config/plant.toml:/var/lib/bumpless/plant.toml:ro
    healthcheck:
      disable: true

  agent:
    build: .
    # It also makes compose stop the agent first, while it can still restore.
    depends_on: [simulator]
    network_mode: host
    volumes:
      - state:/var/lib/bumpless
      - ./config/site-opcua.toml:/var/lib/bumpless/site.toml:ro
    restart: unless-stopped
    stop_grace_period: 5m
    read_only: true
    tmpfs: [/tmp, /var/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  state:
