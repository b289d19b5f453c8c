"""What every server is built from: MQTT, the clock, messages, state, credentials and logs."""
