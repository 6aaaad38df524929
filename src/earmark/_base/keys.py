"""The base of the validated models: frozen, strict about keys, and plain-spoken about faults."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from earmark._base.errors import InputError, did_you_mean


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)

    def __init__(self, /, **data: Any) -> None:
        faults = []
        try:
            super().__init__(**data)
        except ValidationError as error:
            faults = [line for found in error.errors() for line in self._describe(found, data)]
        faults += self._faults_across(data)
        if faults:
            raise InputError("\n".join(dict.fromkeys(faults)))

    def replace(self, **changes: Any) -> Any:
        """A validated copy with some keys changed."""
        return type(self)(**({key: getattr(self, key) for key in self.model_fields_set} | changes))

    @classmethod
    def _faults_across(cls, data: dict[str, Any]) -> list[str]:
        """Faults between keys, looked for even when a key has failed on its own."""
        return []

    @classmethod
    def _describe(cls, error: Any, data: dict[str, Any]) -> list[str]:
        place = error["loc"]
        if error["type"] == "extra_forbidden":
            return [f"unknown key {place[0]!r}; {did_you_mean(place[0], cls.model_fields)}"]
        if error["type"] == "missing":
            return [f"`{place[0]}` is missing"]
        message = str(error.get("ctx", {}).get("error") or error["msg"].lower())
        if not place:
            return message.splitlines()
        prefix = f"`{place[0]}`"
        if len(place) > 1 and isinstance(place[1], int):
            items = data[place[0]]
            item = items[place[1]] if isinstance(items, list | tuple) else items
            prefix = item_label(place[0], place[1], item)
        return [f"{prefix}: {line}" for line in message.splitlines()]


def item_label(key: str, index: int, item: Any) -> str:
    name = item.get("name") if isinstance(item, dict) else getattr(item, "name", None)
    return f"{key} {name!r}" if name else f"{key} {index + 1}"
