"""The protocol's HTTP endpoints."""

import json
import re
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from eegtorch import __version__
from eegtorch._errors import InputError
from eegtorch._wording import SEE_INSPECT, one_line
from eegtorch.workflows._serving.access import Access
from eegtorch.workflows._serving.batching import Batcher
from eegtorch.workflows._serving.bodies import Bodies
from eegtorch.workflows._serving.metadata import Metadata
from eegtorch.workflows._serving.protocol import (
    JSON_LENGTH_HEADER,
    MODEL_NAME,
    MODEL_VERSION,
    Refusal,
    decode,
    encode,
)
from eegtorch.workflows._serving.queries import INPUT_AXES, Queries

_LONGEST_CAUSE = 2000
_HEADERS = {
    HTTPStatus.UNAUTHORIZED: {"www-authenticate": "Bearer"},
    HTTPStatus.REQUEST_TIMEOUT: {"connection": "close"},
    HTTPStatus.SERVICE_UNAVAILABLE: {"retry-after": "1"},
}

_Endpoint = Callable[[Request], Awaitable[Response]]


def _json(content: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(json.dumps(content), status, headers, "application/json")


def _for_a_client(message: str) -> str:
    """Our messages name settings and files, where a client has parameters and a signal."""
    message = re.sub(r"\b(read|preprocess)\.(?=sfreq|ch_names|unit|fill_missing|skew)", "", message)
    message = message.replace(SEE_INSPECT, "").replace("the array", "the signal")
    return one_line(message)


def _refused(status: HTTPStatus, cause: str) -> Response:
    return _json({"error": _for_a_client(cause[:_LONGEST_CAUSE])}, status, _HEADERS.get(status))


async def _no_such_endpoint(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    cause = (
        f"There is no {request.method} {request.scope['path'][:200]}; predictions come from POST "
        f"/v2/models/{MODEL_NAME}/infer."
    )
    return _json({"error": cause}, error.status_code, error.headers)


async def _failed(request: Request, error: Exception) -> Response:
    return _refused(HTTPStatus.INTERNAL_SERVER_ERROR, f"The server failed ({error!r}).")


def _check_model(request: Request) -> None:
    name = request.path_params.get("model", MODEL_NAME)
    version = request.path_params.get("version", MODEL_VERSION)
    if (name, version) != (MODEL_NAME, MODEL_VERSION):
        raise Refusal(
            HTTPStatus.NOT_FOUND,
            f"There is no model {name!r} of version {version!r}; this server has "
            f"{MODEL_NAME!r} of version {MODEL_VERSION!r}.",
        )


class Routes:
    """Requests for predictions are refused until ``is_ready`` is set."""

    def __init__(
        self, metadata: Metadata, access: Access, bodies: Bodies, queries: Queries, batcher: Batcher
    ) -> None:
        self._metadata, self._access, self._bodies = metadata, access, bodies
        self._queries, self._batcher = queries, batcher
        self.is_ready = False

    def app(self) -> Starlette:
        routes = []
        server = {"name": "eegtorch", "version": __version__, "extensions": ["binary_tensor_data"]}
        for model in ("/v2/models/{model}", "/v2/models/{model}/versions/{version}"):
            routes += [
                Route(f"{model}/infer", self._guarded(self._infer), methods=["POST"]),
                Route(f"{model}/ready", self._guarded(self._ready, is_probe=True)),
                Route(f"{model}/config", self._constant(self._metadata.config)),
                Route(model, self._constant(self._metadata.model)),
            ]
        routes += [
            Route("/v2/health/live", self._constant({"live": True}, is_probe=True)),
            Route("/v2/health/ready", self._guarded(self._ready, is_probe=True)),
            Route("/v2", self._constant(server)),
        ]
        handlers = {HTTPException: _no_such_endpoint, Exception: _failed}
        return Starlette(routes=routes, exception_handlers=handlers)

    def _guarded(self, endpoint: _Endpoint, is_probe: bool = False) -> _Endpoint:
        """An orchestrator's probes have no token, and learn nothing of the model."""

        async def guarded(request: Request) -> Response:
            try:
                if not is_probe:
                    self._access.check(request.headers)
                _check_model(request)
                return await endpoint(request)
            except InputError as error:
                return _refused(HTTPStatus.BAD_REQUEST, str(error))
            except Refusal as refusal:
                return _refused(refusal.status, str(refusal))

        return guarded

    def _constant(self, content: Mapping[str, Any], is_probe: bool = False) -> _Endpoint:
        async def endpoint(request: Request) -> Response:
            return _json(content)

        return self._guarded(endpoint, is_probe)

    async def _ready(self, request: Request) -> Response:
        status = HTTPStatus.OK if self.is_ready else HTTPStatus.BAD_REQUEST  # the protocol's "no"
        return _json({"name": MODEL_NAME, "ready": self.is_ready}, status)

    async def _infer(self, request: Request) -> Response:
        if not self.is_ready:
            raise Refusal(
                HTTPStatus.SERVICE_UNAVAILABLE, "The model is warming up; try again shortly."
            )
        self._batcher.check_room()
        async with self._bodies.received(request) as body:
            json_length = request.headers.get(JSON_LENGTH_HEADER)
            message = decode(body, json_length, INPUT_AXES, self._metadata.outputs)
            outcome = await self._batcher.answer(self._queries.of(message))
        if isinstance(outcome, Refusal):
            return _refused(outcome.status, str(outcome))
        outputs, parameters = outcome
        if "notes" in parameters:
            parameters["notes"] = _for_a_client(parameters["notes"])
        content, headers = encode(message, outputs, parameters)
        return Response(content, headers=headers)
