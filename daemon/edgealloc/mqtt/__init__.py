"""MQTT: where a broker is, one connection to it, staying connected, and the embedded broker."""
