"""The rows of a JSON file as documents."""

from collections.abc import Iterator

from horizon_py.errors import quote
from horizon_py.query.values import ABSENT, VERSION, Doc, Json, is_object, lookup
from horizon_py.transfer.cells import MAX_EXACT, date, text_of
from horizon_py.transfer.columns import Column
from horizon_py.transfer.options import ReadOptions, format_named
from horizon_py.transfer.records import Record, is_keyed, keyed_records, records
from horizon_py.transfer.rows import Chunk, ColumnInfo, Rows, in_chunks, put, type_of
from horizon_py.transfer.shapes import Declared
from horizon_py.transfer.source import Source
from horizon_py.transfer.wrappers import unwrapped

_MOST_FIELDS_LISTED = 200


class JsonRows(Rows):
    """JSON has types of its own. They change only where the shape or a flag asks for another."""

    def __init__(self, source: Source, options: ReadOptions, fields: dict[str, Declared]) -> None:
        super().__init__(source, options, fields)
        is_lines = (options.format or format_named(source.name)) == "jsonl"
        self._is_keyed = not is_lines and is_keyed(source, options.id or "id")
        if self._is_keyed:
            source.notes.append(
                "Each member of the file's object is a row. For one row, pass --format jsonl."
            )
        self._id_field = None if options.id == "id" else options.id
        types = dict(options.types)
        if types.get("id") == "skip" and (self._is_keyed or self._id_field):
            del types["id"]  # `_take_id` drops the row's own id, and puts another in its place.
        self._flagged = {"id" if name == options.id else name: kind for name, kind in types.items()}
        """The types that `--type` asks for, by field."""
        wanted = dict(self._declared)
        for name, kind in self._flagged.items():
            wanted[name] = wanted.get(name, Declared((name,)))._replace(type=kind)
        self._typed = {
            name: Column(name, declared._replace(blank=ABSENT), options)
            for name, declared in wanted.items()
            if declared.type in ("number", "boolean", "date", "binary")
        }
        self._as_text = {d.path for d in wanted.values() if d.type == "text"}
        self._skipped = [VERSION, *(name for name, d in wanted.items() if d.type == "skip")]
        self._wanted = wanted
        self._seen: dict[str, set[str]] = {}

    def survey(self) -> Iterator[int]:
        count = 0
        last: Doc = {}
        for rows in self._read():
            for _, last in rows:
                self._see(last)
            for column in self._typed.values():
                found = [(n, v) for n, doc in rows if type(v := lookup(doc, column.path)) is str]
                column.see([line for line, _ in found], [text.strip() for _, text in found])
            yield (count := count + len(rows))
        if count:
            self._check_named([*self._seen, *self._declared, *filter(None, [self._options.id])])
        for column in self._typed.values():
            column.prefer_point()
        self._settle(self._typed.values(), {s for c in self._typed.values() if (s := c.style())})
        for name, value in last.items():
            is_date = type(value) is str and date(value, "dmy") is not ABSENT
            if is_date and not (name in self._wanted and self._wanted[name].type):
                flag = quote(f"{name}=date")
                self._source.notes.append(f"{quote(name)} is text. For dates, pass --type {flag}.")
            elif isinstance(value, dict | list) and name not in self._flagged:
                self._note_wrapper(name, value)
        self._note_other_types()
        lists = [k for k, v in last.items() if type(v) is list and v and all(map(is_object, v))]
        if count == 1 and lists and not last.keys() & {"id", "_id"} and not self._options.format:
            self.faults.add(
                1,
                f"this is one object with rows inside {quote(lists[0])}; save that array alone, "
                "or pass --format jsonl to import the object as one row",
            )

    def columns(self) -> list[ColumnInfo]:
        columns = []
        for name, types in self._seen.items():
            kind = self._wanted[name].type if name in self._wanted else None
            seen = "text" if (name,) in self._as_text else " or ".join(sorted(types)) or "null"
            if name not in self._skipped:
                columns.append(ColumnInfo(name, kind or seen, kind is not None))
        return columns

    def chunks(self) -> Iterator[Chunk]:
        for rows in self._read():
            yield [(line, doc) for line, doc in rows if self._convert(line, doc)]

    def _read(self) -> Iterator[Chunk]:
        found = keyed_records(self._source) if self._is_keyed else records(self._source)
        for rows in in_chunks(found, lambda record: record.size):
            for record in rows:
                # Our exports give each row an id, and must come back as they are.
                is_foreign = "id" not in record.doc or self._is_keyed or bool(self._id_field)
                self._take_id(record)
                self._unwrap(record.doc, everywhere=is_foreign)
            yield [(record.line, record.doc) for record in rows]

    def _take_id(self, record: Record) -> None:
        """From the field that `--id` names, or else from the row's key."""
        line, doc, _, key = record
        if field := self._id_field:
            if self._options.types.get("id") == "skip":
                doc.pop("id", None)
            if field not in doc or "id" in doc:
                raise self._source.fault(
                    line,
                    f"--id needs {quote(field)} and no other id; --type id=skip leaves that out",
                )
            doc["id"] = doc.pop(field)
        elif key is not None and not self._options.id:
            if "id" not in doc or self._options.types.get("id") == "skip":
                doc["id"] = key
            elif text_of(doc["id"]) != key:
                raise self._source.fault(
                    line,
                    f"the row {quote(key, 40)} has the id {quote(doc['id'], 40)} too; "
                    "pass --id id to keep that, or --type id=skip to keep the key",
                )

    def _unwrap(self, doc: Doc, *, everywhere: bool) -> None:
        """Replace values such as `{"$oid": ...}`: all, or those whose field has a declared type."""
        if everywhere:
            for name, value in doc.items():
                if isinstance(value, dict | list) and self._flagged.get(name) != "json":
                    doc[name] = unwrapped(value)
            return
        for declared in self._wanted.values():
            if declared.type not in (None, "json") and is_object(old := lookup(doc, declared.path)):
                put(doc, declared.path, unwrapped(old))

    def _note_wrapper(self, name: str, value: Json) -> None:
        if is_object(value) and not is_object(plain := unwrapped(value)):
            flag = quote(f"{name}={type_of(plain)}")
            self._source.notes.append(
                f"{quote(name)} is an object. For the value inside it, pass --type {flag}."
            )

    def _note_other_types(self) -> None:
        for name, kind, is_declared in self.columns():
            stored = self._wanted[name].stored if name in self._wanted else None
            if stored and not is_declared and kind not in (stored, "null", "binary"):
                self._source.notes.append(
                    f"{quote(name)} is {kind} here, but {stored} in the stored rows. "
                    f"To make it so, pass --type {quote(f'{name}={stored}')}."
                )

    def _see(self, doc: Doc) -> None:
        for name, value in doc.items():
            kind = type(value)
            if kind is int and abs(value) > MAX_EXACT and name not in self._typed:
                self._as_text.add((name,))
            if name in self._seen or len(self._seen) < _MOST_FIELDS_LISTED:
                types = self._seen.setdefault(name, set())
                if value is not None:
                    types.add(type_of(value))

    def _convert(self, line: int, doc: Doc) -> bool:
        """Whether its values fit their types."""
        for name in self._skipped:
            doc.pop(name, None)
        for path in self._as_text:
            value = lookup(doc, path)
            is_asked = ".".join(path) in self._flagged and value is not None and value is not ABSENT
            if type(value) is int or is_asked:
                put(doc, path, text_of(value))
        fits = True
        for column in self._typed.values():
            given = lookup(doc, column.path)
            if type(given) is str:
                text = "" if given in self._options.null else given.strip()
                value = column.values([text])[0] if text else None
            elif given is None or given is ABSENT or type_of(given) == column.type:
                continue
            elif column.name in self._flagged:
                text = text_of(given)
                value = column.values([text])[0] if column.type == "boolean" else ABSENT
            else:
                continue  # The check of the shape names it.
            if value is ABSENT:
                self.faults.add(line, column.misfit(text))
                fits = False
            put(doc, column.path, value)
        return fits
