"""MQTT: the topics, their payloads, and a session that reconnects."""
