"""Why a connection could not be made, with the remedy."""

import asyncio
import base64
import contextlib
import http.client
import os
import ssl

import aiomqtt

from .address import Login, Node
from .wire import BrokerClosedError, BrokerError, BrokerRefusedError, CertificateError

_AT_ONCE_S = 0.9
_HTTP_S = 2
_BAD_LOGIN, _BAD_CLIENT_ID = (4, 5, 134, 135), (2, 133)  # the broker's return codes, and paho's numbers for them
# OpenSSL's codes for what only strict checking refuses, which Python does from 3.13 on.
_STRICT = {79, 85, 86, 89, 92}


async def diagnose(node: Node, login: Login, error: BaseException | None, logged: str, seconds: float) -> BrokerError:
    """`logged` is what paho has said of the socket, and `seconds` how long the attempt took."""
    where, cause = f"the broker at {node.address}", error.__context__ if error else None
    if isinstance(cause, ssl.SSLCertVerificationError):
        remedy = "check ca_file and the host name"
        if cause.verify_code in _STRICT:
            remedy = (
                "Python 3.13 and later check certificates strictly, so make the authority's again with openssl's "
                "-addext keyUsage=critical,keyCertSign,cRLSign, and the broker's with an authorityKeyIdentifier"
            )
        return CertificateError(f"the certificate of {where} is not trusted ({cause.verify_message}); {remedy}")
    alert = f"{cause or ''} {logged}".lower()
    if "alert" in alert and any(word in alert for word in ("certificate", "unknown ca", "handshake failure")):
        return CertificateError(f"{where} wants a client certificate that it trusts; check cert_file and key_file")
    if isinstance(error, aiomqtt.MqttCodeError):
        return _refusal(where, login, error)
    if "websocket handshake" in alert:
        return _no_websocket(node, await asyncio.to_thread(_http_status, node, login))
    if error is None and seconds > _AT_ONCE_S:
        return BrokerClosedError(f"{where} closed the connection after {seconds:.0f} s without an answer; see its log")
    if error is None or isinstance(cause, ssl.SSLError | ConnectionResetError):
        check = "it speaks TLS there, and the client certificate" if node.tls else "it does not need TLS or ws://"
        return BrokerClosedError(f"{where} closed the connection at once; check that {check}")
    reason = cause.strerror if isinstance(cause, OSError) and cause.strerror else str(error)
    return BrokerError(f"cannot reach {where} ({reason.lower()}); start it, or correct the address")


def _refusal(where: str, login: Login, error: aiomqtt.MqttCodeError) -> BrokerError:
    if error.rc in _BAD_LOGIN:
        return BrokerRefusedError(
            f"{where} refused the user name or password; check them (EDGEALLOC_PASSWORD, password_file)"
        )
    if error.rc in _BAD_CLIENT_ID:
        return BrokerError(
            f"{where} refused the client id, which is also how Mosquitto refuses a keep-alive over its max_keepalive; "
            f"lower keepalive_s from {login.keepalive_s}, or see the broker's log"
        )
    return BrokerError(f"{where} is not ready ({error.rc}); see its log")


def _no_websocket(node: Node, status: int | None) -> BrokerError:
    answers = f"{node.address} answers {node.path} with HTTP {status}"
    if status in (http.client.BAD_GATEWAY, http.client.SERVICE_UNAVAILABLE, http.client.GATEWAY_TIMEOUT):
        return BrokerError(f"the proxy at {answers}, so it cannot reach the broker; start that, or see the proxy's log")
    if status in (http.client.UNAUTHORIZED, http.client.FORBIDDEN):
        return BrokerError(f"{answers}, before any MQTT login; check the proxy's access rules")
    heard = f" (HTTP {status})" if status else ""
    return BrokerError(
        f"the broker at {node.address} does not speak MQTT over WebSocket at {node.path}{heard}; "
        "check the port and the path"
    )


def _http_status(node: Node, login: Login) -> int | None:
    """Ask once more, since paho does not tell what the answer to its handshake was."""
    headers = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Protocol": "mqtt",
        "Sec-WebSocket-Key": base64.b64encode(os.urandom(16)).decode(),
    }
    connection = (
        http.client.HTTPSConnection(*node.address, timeout=_HTTP_S, context=login.tls)
        if node.tls
        else http.client.HTTPConnection(*node.address, timeout=_HTTP_S)
    )
    with contextlib.closing(connection), contextlib.suppress(OSError, ValueError, http.client.HTTPException):
        connection.request("GET", node.path or "/", headers=headers)
        return connection.getresponse().status
    return None
