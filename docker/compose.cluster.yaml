# Three nodes on this machine:
#
#   TERRACE_SECRET=$(openssl rand -hex 32) docker compose --file docker/compose.cluster.yaml up
#
# Drivers on this machine find them on port 9042 of 127.0.0.1, 127.0.0.2 and 127.0.0.3.
name: terrace-cluster

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  ulimits:
    nofile: 1048576
  stop_grace_period: 2m
  restart: unless-stopped

x-settings: &settings
  TERRACE_CLUSTER__SEEDS: node1:7000,node2:7000,node3:7000
  TERRACE_CLUSTER__SECRET: ${TERRACE_SECRET:?set TERRACE_SECRET to a long random text}
  # They share the machine's memory.
  TERRACE_MEMTABLE__SIZE: 128MiB
  TERRACE_CACHE__RAM_SIZE: 256MiB

services:
  node1:
    <<: *node
    environment:
      <<: *settings
      TERRACE_CLUSTER__LISTEN: node1:7000
      TERRACE_CLUSTER__CLIENT_ADDRESS: 127.0.0.1:9042
    networks:
      default: {ipv4_address: 172.29.0.11}
    ports: ["127.0.0.1:9042:9042", "127.0.0.1:9180:9180"]
    volumes: ["node1:/var/lib/terrace"]

  node2:
    <<: *node
    environment:
      <<: *settings
      TERRACE_CLUSTER__LISTEN: node2:7000
      TERRACE_CLUSTER__CLIENT_ADDRESS: 127.0.0.2:9042
    networks:
      default: {ipv4_address: 172.29.0.12}
    ports: ["127.0.0.2:9042:9042", "127.0.0.2:9180:9180"]
    volumes: ["node2:/var/lib/terrace"]

  node3:
    <<: *node
    environment:
      <<: *settings
      TERRACE_CLUSTER__LISTEN: node3:7000
      TERRACE_CLUSTER__CLIENT_ADDRESS: 127.0.0.3:9042
    networks:
      default: {ipv4_address: 172.29.0.13}
    ports: ["127.0.0.3:9042:9042", "127.0.0.3:9180:9180"]
    volumes: ["node3:/var/lib/terrace"]

# Nodes know each other by address, so they must keep theirs when all start again.
networks:
  default:
    ipam:
      config: [{subnet: 172.29.0.0/24}]

volumes:
  node1:
  node2:
  node3:
