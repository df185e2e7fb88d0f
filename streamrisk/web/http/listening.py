"""What the server checks before it listens: its certificate, and what its settings leave unprotected."""

import os
import ssl

from streamrisk.model.connections import ServerSettings
from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.web.http.access import AccessControl, is_loopback


def server_tls(server: ServerSettings) -> ssl.SSLContext | None:
    if not server.cert_file:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # Without a password OpenSSL would prompt for one, where nobody is there to answer.
        context.load_cert_chain(server.cert_file, server.key_file or None, password="")
    except OSError as error:
        files = " and ".join(f'{key} "{path}"' for key in ("cert_file", "key_file") if (path := getattr(server, key)))
        cure = "Give PEM files of a certificate and of its key, which must have no password."
        raise InputError(f"[server] {files} cannot be loaded ({error.strerror}). {cure}", key="cert_file") from None
    return context


def access_warnings(settings: Settings, access: AccessControl) -> list[str]:
    server, found = settings.server, []
    if access.read_only:
        found.append(f"Writes over HTTP are refused: host {server.host} needs a token in {server.token_env}.")
    if not access.authenticator:
        return found
    if (token := os.environ.get(server.token_env, "").strip()) and not access.authenticator.by_token(token):
        found.append(f"{server.token_env} is no user's token, so it opens nothing. Name it in a user's token_env.")
    if not (server.cert_file or server.proxy or is_loopback(server.host)):
        found.append("Tokens cross the network in the clear. Set [server] cert_file, unless a proxy adds TLS.")
    if (
        server.proxy
        and not server.proxy.secret_env
        and any(is_loopback(a.split("/")[0]) for a in server.proxy.addresses)
    ):
        found.append("Any process on this machine can pass for the sign-on proxy. Set [server.proxy] secret_env.")
    if settings.kafka and server.require_approval:
        found.append(
            f"Whoever can write to the topics {settings.kafka.events} and {settings.kafka.batches} can forge an "
            "approval. Let only the workers write to them, with Kafka's ACLs."
        )
    return found
