"""A schema as a flat list of objects, and its form as a file."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from testdb import files
from testdb.drift_check.schema import equivalence
from testdb.errors import SettingsError

_FORMAT, _VERSION = "testdb-schema", 3
# The attributes that each version added.
_SINCE = {
    2: ("column storage", "compression"),
    3: (
        *("enforcement", "firing", "index use", "access method", "toast storage", "foreign server"),
        *("statistics target", "column options", "cost", "rows"),
    ),
}


@dataclass(frozen=True)
class Item:
    kind: str
    schema: str
    table: str  # the table or view that it is, or belongs to
    name: str
    definition: str
    attributes: dict[str, str] = field(default_factory=dict)  # as PostgreSQL prints them
    meanings: dict[str, str] = field(default_factory=dict)  # the same, with spelling folded away
    owner: list[str] = field(default_factory=list)  # of a sequence: table, column and nextval call

    @property
    def key(self) -> tuple[str, str, str, str]:
        return self.schema, self.table, self.kind, self.name

    @property
    def part_of(self) -> str:
        """Its table, which for a sequence is the one that owns it."""
        return self.owner[0] if self.owner else self.table

    @property
    def owning_column(self) -> tuple[str, str, str, str]:
        """Its key, for a sequence that has one."""
        return self.schema, self.owner[0], "column", self.owner[1]

    def agrees(self, other: "Item", attribute: str) -> bool:
        ours, theirs = self.attributes.get(attribute), other.attributes.get(attribute)
        folded = self.meanings.get(attribute, ours), other.meanings.get(attribute, theirs)
        if ours == theirs or folded[0] == folded[1]:
            return True
        return len({text and equivalence.loosely(attribute, text) for text in folded}) == 1


@dataclass(frozen=True)
class Schema:
    postgres: int
    items: list[Item]
    version: int = _VERSION  # of the file that it was read from

    def as_of(self, other: "Schema") -> "Schema":
        """Without what an older file has no record of."""
        later = {name for since, names in _SINCE.items() if since > other.version for name in names}
        items = [
            replace(item, attributes={k: v for k, v in item.attributes.items() if k not in later})
            for item in self.items
        ]
        return replace(self, items=items)

    def without_tables(self, names: set[str]) -> "Schema":
        return replace(self, items=[item for item in self.items if item.part_of not in names])

    def with_tables_of(self, other: "Schema", names: set[str]) -> "Schema":
        """With these tables as `other` has them."""
        theirs = [item for item in other.items if item.part_of in names]
        return replace(self, items=self.without_tables(names).items + theirs)

    def as_json(self) -> dict[str, Any]:
        objects = [{k: v for k, v in asdict(item).items() if v} for item in self.items]
        return {"postgres": self.postgres, "objects": objects}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Schema":
        blank: dict[str, Any] = {"schema": "", "table": "", "definition": ""}
        items = [Item(**blank | each) for each in content["objects"]]
        return cls(int(content["postgres"]), items, content.get("version", _VERSION))

    def save(self, path: Path) -> None:
        files.check_replaceable(path, _FORMAT, _VERSION)
        files.write_versioned(path, _FORMAT, _VERSION, self.as_json())

    @classmethod
    def load(cls, path: Path) -> "Schema":
        content = files.read_versioned(path, _FORMAT, _VERSION)
        try:
            from pydantic import TypeAdapter

            return TypeAdapter(cls).validate_python(asdict(cls.from_json(content)))
        except (KeyError, TypeError, ValueError):
            raise SettingsError(
                f"{path} is damaged", "Write it again with `testdb drift --save`."
            ) from None
