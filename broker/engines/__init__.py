"""The brokers that a deployment can run on: the embedded NATS server, and Mosquitto."""
