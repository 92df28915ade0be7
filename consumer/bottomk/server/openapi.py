"""The OpenAPI description of the server, made from the questions."""

import inspect
import re
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

from bottomk.counting.query.questions import Parameter, Question, parameters_of

Json = dict[str, Any]
_TEXT = {"type": "string"}
_TYPES: dict[str, Json] = {"flag": {"type": "boolean"}, "number": {"type": "integer", "minimum": 1}}
_HEADERS = {
    "Bottomk-As-Of": "When the state was last known to be read to its end.",
    "Bottomk-Stale": "Why the answer may be behind. Absent if it is fresh.",
    "Bottomk-Warning": "What the command would warn of. There may be several.",
}
_ERRORS = {
    "400": "The question is wrong, or its answer would pass a limit.",
    "401": "The token is missing or wrong.",
    "403": "The Host header is foreign, or export is not allowed.",
    "404": "There is no such counter.",
    "429": "Too many requests are in flight.",
    "503": "The state has not been read to its end.",
}
_FORMAT = {
    "name": "format",
    "in": "query",
    "description": "`Accept: text/csv` also asks for CSV.",
    "schema": {"type": "string", "enum": ["json", "csv"]},
}


def description_of(kinds: Iterable[type[Question]], needs_token: bool) -> Json:
    paths = {"/v1/counters": _operation("counters", "Describe what can be asked.", [])}
    for kind in kinds:
        parameters = [*map(_parameter, parameters_of(kind).values()), _FORMAT]
        paths[f"/v1/{kind.name}"] = _operation(kind.name, inspect.getdoc(kind) or "", parameters)
    error = {"type": "object", "required": ["error"], "properties": {"error": _TEXT}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "bottomk", "version": version("bottomk")},
        "paths": paths,
        "security": [{"token": []}] if needs_token else [],
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "schemas": {"Error": error, "Record": _RECORD},
        },
    }


def _worded(text: str) -> str:
    """Help names options as the command line does."""
    return re.sub(r"--(\w[\w-]*)", lambda match: f"`{match[1].replace('-', '_')}`", text)


def _parameter(parameter: Parameter) -> Json:
    schema = _TYPES.get(parameter.form, _TEXT)
    written = f"{parameter.metavar}: " if parameter.metavar else ""
    return {
        "name": parameter.name,
        "in": "query",
        "description": written + _worded(parameter.help),
        "required": parameter.is_required,
        "schema": {"type": "array", "items": schema} if parameter.is_repeatable else schema,
    }


def _operation(name: str, text: str, parameters: list[Json]) -> Json:
    records = {"type": "array", "items": {"$ref": "#/components/schemas/Record"}}
    content: Json = {"application/json": {"schema": records}}
    content |= {"text/csv": {"schema": _TEXT}} if _FORMAT in parameters else {}
    headers = {name: {"description": each, "schema": _TEXT} for name, each in _HEADERS.items()}
    error = {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}}
    responses = {"200": {"description": "The answer.", "headers": headers, "content": content}}
    responses |= {code: {"description": each, "content": error} for code, each in _ERRORS.items()}
    operation = {"operationId": name, "description": _worded(text), "parameters": parameters}
    return {"get": operation | {"responses": responses}}


_RECORD = {
    "description": "Each type has more fields. The manual's output.schema.json has them.",
    "type": "object",
    "required": ["v", "type"],
    "properties": {
        "v": {"const": 1},
        "type": _TEXT,
        "group": {"type": "object", "additionalProperties": {"type": ["string", "null"]}},
        "count": {"description": "The figure of all events, late or not.", "type": "integer"},
        **{name: {"type": "number"} for name in ("estimate", "lower", "upper", "confidence")},
        **{name: {"type": "boolean"} for name in ("exact", "final", "filling", "incomplete")},
        "since": {"type": "string", "format": "date-time"},
    },
}
