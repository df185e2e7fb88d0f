"""The running monitor, standalone or clustered. It connects the engine to the store, Kafka and the web server."""
