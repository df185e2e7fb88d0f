"""Secrets from the environment, and certificates from files, for the connections to Kafka and Redis."""

import os
import ssl
from typing import Any

from streamrisk.model.connections import KafkaSettings, TlsFiles
from streamrisk.model.errors import InputError


def secret(variable: str, key: str) -> str:
    """Returns the value of the environment variable that the setting `key` names."""
    if not (value := os.environ.get(variable)):
        raise InputError(f"{key} names the environment variable {variable}, which is not set. Set it.", key=key)
    return value


def tls_context(files: TlsFiles, section: str) -> ssl.SSLContext:
    """Returns a context that verifies the server's certificate and host name."""
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=files.ca_file or None)
        if files.cert_file:
            key = "cert_file"
            # Without a password OpenSSL would prompt for one, where nobody is there to answer.
            context.load_cert_chain(files.cert_file, files.key_file or None, password="")
    except OSError as error:
        message = f'{section}.{key} "{getattr(files, key)}" cannot be loaded ({error.strerror}). Give a PEM file.'
        raise InputError(message, key=f"{section}.{key}") from None
    return context


def kafka_options(kafka: KafkaSettings) -> dict[str, Any]:
    """Returns the connection's keyword arguments, which suit any aiokafka client."""
    options: dict[str, Any] = {"bootstrap_servers": kafka.servers, "client_id": "streamrisk"}
    if kafka.tls:
        options |= {"security_protocol": "SSL", "ssl_context": tls_context(kafka, "kafka")}
    if kafka.sasl:
        options |= {
            "security_protocol": "SASL_SSL" if kafka.tls else "SASL_PLAINTEXT",
            "sasl_mechanism": kafka.sasl,
            "sasl_plain_username": kafka.username,
            "sasl_plain_password": secret(kafka.password_env, "kafka.password_env"),
        }
    return options
