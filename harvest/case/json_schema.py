"""The JSON Schema with which editors complete a case file. `python -m harvest.case.json_schema` rewrites it.

It describes one file as written, whereas `Document` describes all of a case's files after merging.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from harvest.case.families import HEADINGS
from harvest.case.schema.document import Document
from harvest.registry import ANALYSES
from harvest.results import Json

PATH = Path(__file__).resolve().parents[1] / "case.schema.json"


class _AsToml(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: Any) -> Any:
        """TOML has no null."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Any:
        inner = self.generate_inner(schema["schema"])
        default = schema.get("default")
        return {**inner, "default": default} if type(default) in (bool, int, str) and default != "" else inner

    def function_before_schema(self, schema: Any) -> Any:
        """A list that is prepared before it is checked also takes a single item."""
        found = super().function_before_schema(schema)
        return {"anyOf": [found, found["items"]]} if "items" in found else found


def _tidy(node: Any) -> Any:
    """Without what says nothing, and differs between versions of pydantic."""
    if isinstance(node, list):
        return [_tidy(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: _tidy(value)
        for key, value in node.items()
        if (key, value) != ("additionalProperties", True) and key != "propertyNames"
    }


def case_schema() -> Json:
    schema = _tidy(Document.model_json_schema(schema_generator=_AsToml))
    tables = schema["$defs"]
    # Tables merge, so a case may leave to its model what they require. Rows do not merge.
    whole: Json = {"required": schema.pop("required"), "properties": {}}
    for name, entry in schema["properties"].items():
        reference = entry.get("additionalProperties", entry).get("$ref", "")
        if required := tables.get(reference.rpartition("/")[2], {}).pop("required", None):
            rule = {"required": required}
            whole["properties"][name] = rule if "$ref" in entry else {"additionalProperties": rule}
    whole["properties"]["states"]["additionalProperties"] = {
        "oneOf": [{"required": [k]} for k in ("rate", "next")]
    }
    parameters = schema["properties"]["parameters"]
    parameters["additionalProperties"] = {
        "anyOf": [tables["Parameter"]["properties"]["value"], parameters["additionalProperties"]]
    }
    indices = schema["properties"]["indices"]
    indices["additionalProperties"] = {"anyOf": [{"type": "string"}, indices["additionalProperties"]]}
    # A family's entry may hold a list for any value, and a member's entry only what differs.
    for heading in HEADINGS:
        schema["properties"][heading]["patternProperties"] = {r"\]$": {}}
        whole["properties"].get(heading, {})["patternProperties"] = {r"\]$": {}}
    tables["Scenario"]["properties"]["only"]["items"] = {"enum": list(ANALYSES)}
    rules = {"if": {"required": ["model"]}, "else": whole}
    return {"$schema": _AsToml.schema_dialect, **schema, "title": "Harvest case file", **rules}


if __name__ == "__main__":
    text = json.dumps(case_schema(), indent=1, ensure_ascii=False)
    PATH.write_text(f"{text}\n", encoding="utf-8", newline="\n")
