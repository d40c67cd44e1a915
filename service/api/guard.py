"""What every request must pass before it reaches a route."""

import contextlib
import secrets
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.problems import Refusal, problem_of
from service.settings import Settings
from workers.storage.locations import is_loopback

# These hold nothing about any job; the page asks for the token itself.
OPEN_PATHS = ("/", "/openapi.json", "/docs")
HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        # Bokeh styles its plots inline.
        "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
        "frame-ancestors 'none'"
    ),
}


def problem_response(error: BaseException) -> JSONResponse:
    problem = problem_of(error)
    headers = error.headers if isinstance(error, Refusal) else None
    return JSONResponse(problem.model_dump(), problem.status, headers, "application/problem+json")


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings):
        self._app, self._settings = app, settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        prefix = self._settings.root_path
        if prefix and scope["path"].startswith(f"{prefix}/"):  # Not every proxy takes it off.
            scope = {**scope, "path": scope["path"].removeprefix(prefix)}

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        async def replay() -> Message:
            return pending.pop() if pending else await receive()

        try:
            self._admit(scope["path"], Headers(scope=scope))
            pending: list[Message] = []
            # An upload is streamed, and its route keeps to a limit of its own.
            if not (scope["method"] == "PUT" and scope["path"].startswith("/v1/files/")):
                pending.append({"type": "http.request", "body": await self._body(receive)})
        except Refusal as refusal:
            return await problem_response(refusal)(scope, receive, send_with_headers)
        await self._app(scope, replay, send_with_headers)

    def _admit(self, path: str, headers: Headers) -> None:
        if path == "/health":  # A probe names the host by whatever address it has.
            return
        if self._settings.token:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            known = [
                secrets.compare_digest(given.encode("latin-1"), token.encode())
                for token in self._settings.token
            ]
            is_open = path in OPEN_PATHS or path.startswith("/page/")
            if not (is_open or (scheme.lower() == "bearer" and any(known))):
                detail = "This service needs a token. Send `Authorization: Bearer <token>`."
                raise Refusal(401, detail, {"WWW-Authenticate": "Bearer"})
            return
        # With no token, only these checks keep a web page from driving the service.
        host, name = headers.get("host", ""), ""
        with contextlib.suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
        if not (is_loopback(name) or name in self._settings.allow_host):
            raise Refusal(403, "That Host is not this service's. Set a token, or add --allow-host.")
        if headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            raise Refusal(
                403, "Requests from other web pages are refused. Set a token to make them."
            )

    async def _body(self, receive: Receive) -> bytes:
        body, most = bytearray(), self._settings.max_request_bytes
        while True:
            message = await receive()
            body += message.get("body", b"")
            if len(body) > most:
                raise Refusal(413, f"The request is over {most} bytes. Send locations, not data.")
            if not message.get("more_body"):
                return bytes(body)
