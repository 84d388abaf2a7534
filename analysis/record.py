"""Results whose fields read as attributes or as keys, like the JSON that they mirror."""

from collections.abc import Iterator, Mapping
from typing import Any


class Record(Mapping[str, Any]):
    def _keys(self) -> list[str]:
        properties = [key for key, value in vars(type(self)).items() if isinstance(value, property)]
        return [key for key in (*vars(self), *properties) if not key.startswith("_")]

    def __getitem__(self, key: str) -> Any:
        if key not in self._keys():
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys())

    def __len__(self) -> int:
        return len(self._keys())
