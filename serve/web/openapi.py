"""The OpenAPI description. BentoML's own omits the GET routes, the token and the statuses that we give."""

from typing import Any

from pydantic.json_schema import models_json_schema

from serve.answers import DEFAULT_TOP_K, Correction, DriftReport, Failure, Feedback, Info, Prediction, Queue
from serve.settings import Settings
from serve.web.gate import UPLOAD_SECONDS
from serve.web.uploads import MAX_IMAGES

Json = dict[str, Any]

FILE: Json = {"type": "string", "format": "binary"}
OPTIONS: Json = {
    "top_k": {"type": "integer", "minimum": 1, "default": DEFAULT_TOP_K},
    "heat_map": {"type": "boolean", "default": False},
}
BASE64: Json = {"type": "string", "contentEncoding": "base64", "description": "A data URL also works."}
LONE_IMAGE: Json = {"image/*": {"schema": FILE}, "application/octet-stream": {"schema": FILE}}
STORE_FAILURES = {
    "404": "The server was started without --keep, or no answer has this id.",
    "429": "Too many requests to the store are waiting. Retry-After says when to try again.",
    "507": "The store is full of corrections, or its disk has failed. Nothing is recorded.",
}
EVICTED = {"410": "The answer's image is no longer kept."}
FEEDBACK_FAILURES = {
    "400": "The body is no JSON object with an id, and either `label` or `labels`.",
    "409": "The image has a label, and `replace` is not set.",
    "413": "The body is too large.",
    "422": 'A label is neither a class nor "None of these", or the model takes one and got several.',
}
UPLOAD_FAILURES = {
    "400": "The form or the JSON is malformed, lacks the image, or has an option that cannot be met.",
    "403": "The server listens on loopback, and the Host or the Origin is another site's.",
    "408": f"The upload took more than {UPLOAD_SECONDS} seconds, or stalled while the queue was full.",
    "413": "The request is past a limit that /info states.",
    "415": "The body is of no type or Content-Encoding that this route takes.",
    "503": "The queue is full. Retry-After says when to try again.",
}


def describe(settings: Settings) -> Json:
    batch = {"type": "array", "items": {"oneOf": [_ref(Prediction), _ref(Failure)]}}
    guarded = {
        "/classify": _post(
            "Classify one image.",
            {"image": FILE},
            _ref(Prediction),
            {"422": "The file is no image that can be classified.", "504": "No answer was ready in time."},
            _in_base64("image", BASE64) | LONE_IMAGE,
        ),
        "/classify_batch": _post(
            "Classify several images. The answers keep their order, and a bad image gets an error.",
            {"images": {"type": "array", "items": FILE, "minItems": 1, "maxItems": MAX_IMAGES}},
            batch,
            {},
            _in_base64("images", {"type": "array", "items": BASE64, "minItems": 1, "maxItems": MAX_IMAGES}),
        ),
        "/feedback": {
            "post": _operation(
                "Give an answer its right label or labels. A success means that it is on the disk.",
                _json(_ref(Correction)),
                FEEDBACK_FAILURES | EVICTED | STORE_FAILURES,
            )
            | {"requestBody": {"required": True, "content": _json(_ref(Feedback))}}
        },
        "/queue": _get("The kept answers that await review.", _json(_ref(Queue)), STORE_FAILURES),
        "/picture": {
            "get": _operation("A kept image, scaled down.", {"image/jpeg": {}}, EVICTED | STORE_FAILURES)
            | {"parameters": [{"name": "id", "in": "query", "required": True, "schema": {"type": "string"}}]}
        },
        "/info": _get("The model, the provider and the limits.", _json(_ref(Info))),
        "/drift": _get(
            "Whether the latest images still look like the target domain.",
            _json(_ref(DriftReport)),
            {"404": "The model was exported without drift statistics."},
        ),
        "/metrics": _get("Prometheus metrics.", {"text/plain": {}}),
    }
    health = {
        "/livez": _get("The server is alive.", {"text/plain": {}}),
        "/readyz": _get("The model is loaded and warm.", {"text/plain": {}}),
    }
    _, schemas = models_json_schema(
        [
            (model, "serialization")
            for model in (Prediction, Failure, Info, DriftReport, Feedback, Correction, Queue)
        ],
        ref_template="#/components/schemas/{model}",
    )
    components = {"schemas": schemas["$defs"]}
    if settings.token:
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for route in guarded.values():
            for operation in route.values():
                operation["security"] = [{"token": []}]
                operation["responses"] |= _failures({"401": "The token is missing or wrong."})
    return {
        "openapi": "3.1.0",
        "info": {"title": "dwt-mec image classifier", "version": "1"},
        "servers": [{"url": "."}],
        "paths": guarded | health,
        "components": components,
    }


def _post(summary: str, files: Json, answer: Json, failures: dict[str, str], other_bodies: Json) -> Json:
    form = {"type": "object", "properties": files | OPTIONS, "required": list(files)}
    request = {
        "parameters": [
            {"name": name, "in": "query", "description": "Unless the body sets it.", "schema": schema}
            for name, schema in OPTIONS.items()
        ],
        "requestBody": {
            "required": True,
            "content": {"multipart/form-data": {"schema": form}} | other_bodies,
        },
    }
    return {"post": _operation(summary, _json(answer), UPLOAD_FAILURES | failures) | request}


def _in_base64(name: str, schema: Json) -> Json:
    body = {"schema": {"type": "object", "properties": {name: schema} | OPTIONS, "required": [name]}}
    return {"application/json": body, "application/x-www-form-urlencoded": body}


def _get(summary: str, content: Json, failures: dict[str, str] | None = None) -> Json:
    return {"get": _operation(summary, content, failures or {})}


def _operation(summary: str, content: Json, failures: dict[str, str]) -> Json:
    success = {"200": {"description": "Success.", "content": content}}
    return {"summary": summary, "responses": success | _failures(failures)}


def _failures(meanings: dict[str, str]) -> Json:
    return {
        status: {"description": text, "content": _json(_ref(Failure))} for status, text in meanings.items()
    }


def _json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}


def _ref(model: type) -> Json:
    return {"$ref": f"#/components/schemas/{model.__name__}"}
