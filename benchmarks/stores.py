"""Storage on loopback that can be made to fail, for the tests and the fault run."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server
from werkzeug.utils import send_from_directory
from werkzeug.wrappers import Response


class Server:
    """`fault` is asked about each request. It returns true for a 503, or a WSGI app to answer."""

    def __init__(self, app: Any, **options: Any):
        self.fault: Callable[[dict[str, Any]], Any] = lambda request: None
        self._app, self._server = app, make_server("127.0.0.1", 0, self, threaded=True, **options)
        self.url = f"{'https' if options else 'http'}://127.0.0.1:{self._server.server_port}"

    def __call__(self, request: dict[str, Any], respond: Any) -> Any:
        fault = self.fault(request)
        if fault and not callable(fault):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            body = "<Error><Code>ServiceUnavailable</Code><Message>Try again.</Message></Error>"
            fault = Response(body, 503, mimetype="application/xml")
        return (fault or self._app)(request, respond)

    @contextlib.contextmanager
    def running(self) -> Iterator["Server"]:
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield self
        finally:
            self._server.shutdown()


def files_in(folder: Path) -> Any:
    def app(request: dict[str, Any], respond: Any) -> Any:
        try:
            return send_from_directory(folder, request["PATH_INFO"][1:], request)(request, respond)
        except HTTPException as error:
            return error(request, respond)

    return app
